"""The compiled libraries: finding, checking and calling them, from any device."""
