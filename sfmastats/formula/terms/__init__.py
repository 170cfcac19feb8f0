"""One factor of a formula: its code, its value and its slope."""
