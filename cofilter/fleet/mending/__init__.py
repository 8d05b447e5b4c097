"""The faults of real loggers, found and undone as the samples arrive."""

__all__: list[str] = []
