"""The distributions of the targets in one regime."""
