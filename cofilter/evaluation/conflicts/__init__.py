"""Forecasts scored as collision warnings: states, then times to collision, then episodes."""
