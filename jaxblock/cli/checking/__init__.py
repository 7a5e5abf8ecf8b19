"""`jaxblock check`: whether a device gives the answers of the CPU."""
