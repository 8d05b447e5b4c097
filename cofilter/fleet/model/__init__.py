"""A whole fleet: which steps it takes, and what it has learned."""
