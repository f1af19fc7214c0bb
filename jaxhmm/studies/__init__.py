"""Studies that make many fits: selection, pruning, combining, backtests and tests."""
