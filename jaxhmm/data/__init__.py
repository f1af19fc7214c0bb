"""From tables to lagged, labelled rows."""
