"""One regression, pooled over every vehicle on the road."""

__all__: list[str] = []
