"""Helpers that know nothing about traffic."""
