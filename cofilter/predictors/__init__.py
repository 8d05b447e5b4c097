"""Arrays in, arrays out."""

__all__: list[str] = []
