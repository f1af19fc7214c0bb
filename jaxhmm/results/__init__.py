"""A fitted model, and all that can be asked of it."""
