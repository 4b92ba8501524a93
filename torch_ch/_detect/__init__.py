"""Finds damage without a mask: one module for each kind."""
