"""The recipe behind train/dust.py, which trains the dust detector."""
