"""Linear systems: simulation, Riccati equations and the paper's conditions."""

__all__: list[str] = []
