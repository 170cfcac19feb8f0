"""Summaries and comparisons, as text, HTML and LaTeX."""
