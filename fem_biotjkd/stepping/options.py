"""PETSc options that apply to one object, and give way to the user's own."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc


@contextmanager
def default_options(prefix: str, defaults: Mapping[str, Any]) -> Iterator[None]:
    """Within the block, PETSc's database holds each default that it does not hold already."""
    options = PETSc.Options(prefix or None)
    added = {key: value for key, value in defaults.items() if key not in options}
    for key, value in added.items():
        options[key] = value
    try:
        yield
    finally:
        for key in added:
            del options[key]
