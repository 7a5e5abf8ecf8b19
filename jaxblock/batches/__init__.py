"""Many fits: chunks, threads, devices and progress. NumPy in and out."""
