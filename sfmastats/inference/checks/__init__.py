"""Tests of a fit's assumptions: a file for each, and `run`, which joins them."""
