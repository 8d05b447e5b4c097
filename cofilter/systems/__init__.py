"""Linear systems: simulation, Riccati equations and the paper's conditions."""
