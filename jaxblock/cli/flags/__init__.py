"""The flags of each command, and their help."""
