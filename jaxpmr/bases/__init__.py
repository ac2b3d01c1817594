"""Bases: the shapes that a cell's effect may take beside a straight line."""

from collections.abc import Callable
from typing import Any

from jaxpmr._internal.basics import lookup
from jaxpmr.bases.base import Basis as Basis
from jaxpmr.bases.catalogue import hinges, polynomial, shapes

__all__ = ["hinges", "polynomial", "shapes"]

BUILT_IN: dict[str, Callable[[], Basis | None]] = {
    "linear": lambda: None,
    "shapes": shapes,
    "polynomial": polynomial,
    "hinges": hinges,
}


def as_basis(basis: Any) -> Basis | None:
    """A basis from its name or its function; ``None`` for straight lines."""
    if isinstance(basis, Basis):
        return basis
    if callable(basis) and basis not in BUILT_IN.values():
        return Basis(basis, name=getattr(basis, "__name__", "custom").strip("<>"))
    return (basis if callable(basis) else lookup("basis", basis, BUILT_IN))()
