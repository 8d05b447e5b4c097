"""Helpers that know nothing about traffic."""

__all__: list[str] = []
