"""From a covariance or refits to draws, bands and errors of any function."""
