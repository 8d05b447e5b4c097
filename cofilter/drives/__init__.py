"""Recorded drives with real sensors: the code of `cofilter predict`."""
