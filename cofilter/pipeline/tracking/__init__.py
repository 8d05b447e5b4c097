"""MLflow: its store, what is logged to it, and its pages."""
