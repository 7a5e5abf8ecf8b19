"""Files and data frames to clean columns."""
