"""From the user's frame and variables to plain columns on the fitted rows."""
