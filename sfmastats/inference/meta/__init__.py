"""What only a meta-analysis has: its studies, their funnel, and small samples."""
