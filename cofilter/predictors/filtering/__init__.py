"""The delivery of late messages, and the Kalman filters that fuse them. Nothing here learns."""
