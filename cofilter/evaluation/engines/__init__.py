"""Each predictor's adapter to a run, behind the interface in `base`."""
