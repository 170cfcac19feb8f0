"""What a paper asks of a fitted frontier."""
