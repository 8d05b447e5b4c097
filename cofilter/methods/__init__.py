"""The methods that a run can compare, each behind the interface in `base`."""

__all__: list[str] = []
