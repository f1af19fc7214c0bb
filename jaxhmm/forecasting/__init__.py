"""Predictive laws, and the tables and scores made from them."""
