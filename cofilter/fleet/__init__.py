"""One filter and one regression, pooled over every vehicle on the road. See docs/fleet.md."""
