"""Latent classes: a frontier for each of several technologies."""
