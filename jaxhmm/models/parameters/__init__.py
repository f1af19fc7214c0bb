"""A model's parameters as one vector: their names, which are free, and their units."""
