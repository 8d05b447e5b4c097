"""Where the road goes and where people brake, learned from earlier vehicles without a map."""
