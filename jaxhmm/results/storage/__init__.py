"""Saved fits. The format is in docs/formats.md."""
