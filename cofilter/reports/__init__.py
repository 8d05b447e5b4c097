"""Figures and pages from stored results."""

__all__: list[str] = []
