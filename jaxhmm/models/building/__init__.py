"""A model sized for the data, and its starting values."""
