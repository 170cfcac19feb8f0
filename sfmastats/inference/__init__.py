"""Covariance, bands, tests, scores and effects of a fit."""
