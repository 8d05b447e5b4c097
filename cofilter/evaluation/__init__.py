"""Runs predictors over streams and scores them."""

__all__: list[str] = []
