"""From a model and its data to a fit: starts and their stages, many series, and streams."""
