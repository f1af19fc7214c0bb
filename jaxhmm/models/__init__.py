"""Experts, emission families, transitions, and the switching model that joins them."""
