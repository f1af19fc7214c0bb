"""Saved fits. The format is in docs/files.md."""
