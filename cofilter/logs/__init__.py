"""Forecasts from two real sensors, where there is no ground truth."""
