"""The paper's claims and the field's benchmark, each computed."""
