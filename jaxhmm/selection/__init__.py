"""Pruning, and the search for an architecture."""
