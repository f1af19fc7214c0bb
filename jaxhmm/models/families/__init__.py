"""The laws of the targets in one regime."""
