"""Arrays in, arrays out: from the likelihood of the error contrasts to a solver, and what follows from an estimate."""
