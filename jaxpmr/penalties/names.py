"""How code below the built-in penalties knows of them: by name."""

from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

#: The constructor for each name that ``penalty=`` takes. The package's ``__init__`` lists them.
BUILT_IN: dict[str, Callable[[], Any]] = {}
_KINDS: dict[int, str] = {}


def prox_of(kind: str) -> Callable[[F], F]:
    """Mark a built-in prox, so that a sum can tell which others it composes with exactly."""

    def mark(prox: F) -> F:
        _KINDS[id(prox)] = kind
        return prox

    return mark


def kind_of(penalty: Any) -> str | None:
    """What its prox is marked as; ``None`` for a user's."""
    return _KINDS.get(id(penalty.prox))
