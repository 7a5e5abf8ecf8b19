"""V as a dense matrix for each independent group of plots. Small models share this system, whatever their structure."""
