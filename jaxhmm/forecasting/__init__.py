"""Predictive distributions, and the tables and scores made from them."""
