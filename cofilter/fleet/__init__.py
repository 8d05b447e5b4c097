"""One filter and one regression, pooled over every vehicle on the road. Start at `driver`."""

__all__: list[str] = []
