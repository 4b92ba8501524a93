"""The recipe behind train/fill.py, which trains the learned layer."""
