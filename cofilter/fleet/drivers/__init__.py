"""The same steps over stored tracks in `batch`, and an instant at a time in `live`."""
