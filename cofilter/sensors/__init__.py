"""Noisy, delayed and lossy streams from tracks."""
