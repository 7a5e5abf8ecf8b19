"""Known covariances among individuals. `protocol.py` says what each offers."""
