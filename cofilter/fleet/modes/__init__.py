"""Several weighted futures, from what earlier vehicles did in a like place and state."""
