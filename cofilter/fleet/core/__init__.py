"""What every step stands on: the settings, road time, the rows, and what a step is."""
