"""The choice of the units that a trimmed fit keeps."""
