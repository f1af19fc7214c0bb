"""Forecasts with no modelling decisions, by one network that was trained on simulated series."""
