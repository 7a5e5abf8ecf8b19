"""The index structure of the equations, made once on the host."""
