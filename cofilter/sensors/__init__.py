"""Noisy, delayed and lossy streams from tracks."""

__all__: list[str] = []
