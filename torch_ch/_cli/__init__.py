"""The torch-ch command."""
