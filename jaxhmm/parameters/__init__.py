"""A model's parameters as one vector: their names, which are free, their units and their penalty."""
