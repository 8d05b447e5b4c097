"""The regressors, in groups. A new group is a module here and a line in `Design.groups`."""

__all__: list[str] = []
