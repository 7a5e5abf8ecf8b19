"""The methods of five papers on the recovery of inter-block information and on variance components."""
