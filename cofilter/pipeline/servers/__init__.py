"""Helper processes, and their supervision."""
