"""Saved fits. The format is in docs/saving.md."""
