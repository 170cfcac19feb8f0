"""A fit under other plausible models, and the average of them all."""
