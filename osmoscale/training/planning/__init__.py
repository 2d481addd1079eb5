"""What a campaign will cost, and what error its solver will have, before it is trained."""
