"""The learned layer."""
