"""Curvature, standard errors, and draws from a posterior."""
