"""Running estimators on data: many starts, streams and backtests."""
