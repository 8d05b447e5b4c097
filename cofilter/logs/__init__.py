"""Forecasts from two real sensors, where there is no ground truth."""

__all__: list[str] = []
