"""The fleet as a caller sees it. `cofilter.fleet` holds how it works."""

__all__: list[str] = []
