"""Read, clean, download, simulate and store trajectories."""

__all__: list[str] = []
