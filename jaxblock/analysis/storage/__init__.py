"""A fit in a file, which later releases open."""
