"""Draws of a model's parameters from their posterior."""
