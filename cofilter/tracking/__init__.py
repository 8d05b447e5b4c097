"""MLflow: its store, what is logged to it, and its pages."""

from cofilter.support import telemetry

__all__: list[str] = []

telemetry.turn_off()
