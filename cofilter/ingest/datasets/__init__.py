"""Where trajectories come from: the NGSIM portal, and a simulator."""
