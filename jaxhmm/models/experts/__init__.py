"""The functions from regressors to a regime's outputs."""
