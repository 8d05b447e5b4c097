"""Files become clean tracks: identity, time, units and the store."""
