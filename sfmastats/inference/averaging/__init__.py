"""An average of fits under several laws, spreads and noises."""
