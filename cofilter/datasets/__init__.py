"""Where trajectories come from: the NGSIM portal, and a simulator."""

__all__: list[str] = []
