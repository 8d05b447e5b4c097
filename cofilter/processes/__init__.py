"""Helper processes, and their supervision."""

from cofilter.support import telemetry

__all__: list[str] = []

telemetry.turn_off()
