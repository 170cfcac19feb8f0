"""What panels need before a fit, and what is said of them after it."""
