"""What has arrived by each step, and the Kalman filter that fuses it."""

__all__: list[str] = []
