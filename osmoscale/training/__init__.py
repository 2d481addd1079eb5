"""The offline phase of the osmosis problem, from a campaign file to validated models. `pipeline` lists its stages."""
