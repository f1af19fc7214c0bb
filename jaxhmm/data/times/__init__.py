"""The times of a table: their forms, their order, their holes and their continuation."""
