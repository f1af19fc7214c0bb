"""The model type, its criteria and its simulator."""
