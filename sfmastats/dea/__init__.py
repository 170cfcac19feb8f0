"""Data envelopment analysis: its model, its linear programs and its results."""
