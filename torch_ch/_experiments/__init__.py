"""The experiments behind `torch-ch reproduce` and `torch-ch evaluate`."""
