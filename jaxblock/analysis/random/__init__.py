"""Tables of the random effects: predictions and heritabilities."""
