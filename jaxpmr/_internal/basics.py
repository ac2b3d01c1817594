"""Small helpers that every layer shares."""

import importlib
import re
from collections.abc import Collection, Iterable, Mapping
from types import ModuleType
from typing import Any, TypeVar

T = TypeVar("T")

#: Dataclass field metadata for what is part of a pytree's structure and not a leaf.
STATIC = {"static": True}
# What steers a terminal or the direction of writing, and what XML cannot hold.
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{module.split('.')[0]} is needed here. Install jaxpmr with its '{extra}' extra: "
            f'pip install ".[{extra}]" in the checkout.'
        ) from error


def check_choice(kind: str, name: object, choices: Collection[str]) -> str:
    """Return ``name``, or list the names that exist."""
    if not isinstance(name, str) or name not in choices:
        raise ValueError(f"Unknown {kind} {name!r}. Choose from: {', '.join(choices)}.")
    return name


def lookup(kind: str, name: object, table: Mapping[str, T]) -> T:
    """``table[name]``, checked."""
    return table[check_choice(kind, name, table)]


def is_key(value: object) -> bool:
    """Whether ``value`` is a typed JAX key, or an array of them."""
    import jax  # here, so that the command line can answer without loading JAX

    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def number_label(value: float) -> str:
    """A number as the name of a class, a grade or a lot, with all of a code's digits."""
    return str(int(value)) if value % 1 == 0 else f"{value:.15g}"


def printable(text: str) -> str:
    """``text`` with its control characters spelled out, as in ``\\x1b``, so that it stays text."""
    return _CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def listing(items: Iterable[Any], most: int = 6, total: int | None = None) -> str:
    """The first few items, and how many more there are."""
    items = list(map(str, items))
    rest = (len(items) if total is None else total) - min(len(items), most)
    return printable(", ".join(items[:most])) + (f" and {rest:,} more" if rest > 0 else "")
