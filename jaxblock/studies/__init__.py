"""Simulation studies: layouts, true values and estimators, crossed and summarised on the device."""
