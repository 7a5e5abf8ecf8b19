"""Running compiled programs: devices and precision, compilation, chunks, and progress."""
