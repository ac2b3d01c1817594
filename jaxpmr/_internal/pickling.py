"""The mark for classes whose pickles name no module of ours, so that they survive a move."""

from typing import Any, SupportsIndex, TypeVar

T = TypeVar("T", bound=type)


def reduce_by_name(value: Any, protocol: SupportsIndex) -> Any:
    """``__reduce_ex__`` through the model format's records; docs/model-format.md describes it."""
    from jaxpmr.storage.pickles import reduced

    return reduced(value) or object.__reduce_ex__(value, protocol)


def pickled_by_name(kind: T) -> T:
    """Pickle instances as the class's name and its fields. ``storage/pickles.py`` must list it."""
    kind.__reduce_ex__ = reduce_by_name  # type: ignore[method-assign, assignment]
    return kind
