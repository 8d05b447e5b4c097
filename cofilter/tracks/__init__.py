"""Files become clean tracks: identity, time, units and the store."""

__all__: list[str] = []
