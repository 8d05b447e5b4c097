"""Runs predictors over streams and scores them."""
