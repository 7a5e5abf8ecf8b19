"""`power`: how often a test finds an effect, and how large a trial must be."""
