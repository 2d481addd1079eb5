"""The solver's own error against the equations, from its time steps and from its mesh."""
