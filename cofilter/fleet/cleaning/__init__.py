"""Which samples count, and the faults of real loggers that are undone as they arrive."""
