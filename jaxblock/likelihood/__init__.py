"""The log-density and the GLS solve in each algebra; covariance structures; score; information."""
