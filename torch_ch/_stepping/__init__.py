"""Time stepping of the Cahn-Hilliard equation, on every backend."""
