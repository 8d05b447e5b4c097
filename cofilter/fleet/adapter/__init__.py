"""The fleet as the pipeline uses it. The pipeline finds it through the catalog alone."""
