"""The paper's claims and the field's benchmark, each computed."""

__all__: list[str] = []
