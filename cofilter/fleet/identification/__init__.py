"""Each sensor's errors, found from the two streams. docs/identification.md has the derivation."""
