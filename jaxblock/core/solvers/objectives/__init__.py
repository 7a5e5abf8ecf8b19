"""The functions that a solver maximises, with their bounds and starts."""
