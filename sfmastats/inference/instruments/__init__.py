"""What a fit with endogenous inputs says of its instruments."""
