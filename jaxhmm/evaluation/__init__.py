"""Backtests, and tests that compare them."""
