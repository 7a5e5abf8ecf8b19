"""Tables of the fixed effects: means, comparisons and tests."""
