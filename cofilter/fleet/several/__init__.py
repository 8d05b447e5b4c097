"""The fleet with a list of external sensors."""
