"""From a formula and columns to a design: coding, rank, identifiability and the choice of system."""
