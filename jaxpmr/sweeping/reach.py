"""All that a function can reach: its code, its data, and any sign that it is not pure.

The user's functions are followed through their globals and closures. A library's go by their names.
"""

import contextlib
import functools
import hashlib
import io
import random
import site
import sysconfig
from collections import deque
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

from jaxpmr.support.basics import is_key
from jaxpmr.sweeping.bytecode import Use, uses

_LIBRARIES = (
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
    "<frozen",
)
_SOURCES = (
    np.random.Generator,
    np.random.RandomState,
    np.random.SeedSequence,
    random.Random,
    Iterator,
)
#: Modules and names whose use means that a function is, or may well be, impure.
_IMPURE = (
    "numpy.random",
    "random",
    "secrets",
    "uuid",
    "time",
    "os",
    "posix",
    "logging",
    "subprocess",
)
_IMPURE_NAMES = {
    "print",
    "open",
    "write",
    "write_text",
    "write_bytes",
    "touch",
    "save",
    "savez",
    "to_csv",
    "now",
    "rvs",
}
#: Packages whose objects belong to the running process, and say nothing about a result.
_OF_THE_PROCESS = {
    "_io",
    "_pytest",
    "_thread",
    "concurrent",
    "distributed",
    "logging",
    "multiprocessing",
    "os",
    "queue",
    "threading",
    "tqdm",
}
_CONTAINERS = (list, dict, set, deque)
_DEPTH = 40


def _hashed(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def _package(function: Any) -> str | None:
    return getattr(function, "__globals__", {}).get("__name__", "").split(".")[0] or None


def _is_users(thing: Any, home: str | None = None) -> bool:
    """Whether a function or a module is outside the installed libraries, or in the package ``home``."""
    module = thing if isinstance(thing, ModuleType) else None
    package = thing.__name__.split(".")[0] if module else _package(thing)
    file = getattr(module, "__file__", None) if module else thing.__code__.co_filename
    is_installed = not file or str(file).startswith(_LIBRARIES)
    return package not in ("jaxpmr", "jax") and (package == home or not is_installed)


class Reach:
    """A survey of a function.

    Args:
        function: Any callable.
        lasting: Digest what should be the same in a later run: the contents of arrays, but not what
            the function itself changes, such as a counter. Otherwise the reverse.

    Attributes:
        parts: A digest of the code, and of each outer name that it uses.
        source: The type of a random generator or an iterator that it holds, if there is one.
        may_be_impure: Whether it mentions host randomness, the clock or files, or changes anything.
        makes_keys: Whether it turns seeds into JAX keys itself.
        arrays: The JAX arrays that it holds.
    """

    def __init__(self, function: Any = None, *, lasting: bool = False) -> None:
        self.source: str | None = None
        self.may_be_impure = self.makes_keys = False
        self.arrays: list[jax.Array] = []
        self._lasting, self._depth, self._home = lasting, 0, _package(function)
        self._changed: set[Any] = set()
        for _ in range(1 + lasting):  # the first pass finds what is changed
            self._seen: dict[int, tuple[Any, str]] = {}
            is_plain = isinstance(function, FunctionType)
            self.parts = self._parts(function) if is_plain else {"code": self.digest(function)}
            if not self._changed:
                break

    def digest(self, value: Any) -> str:
        """A text that is the same in every process for equal values."""
        if value is None or isinstance(value, str | bytes | int | float | complex | range):
            return repr(value)
        if self._depth > _DEPTH or (self._lasting and id(value) in self._changed):
            return ""
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "cycle"
            self._depth += 1
            content = None
            with contextlib.suppress(Exception):  # what cannot be looked into goes by its type
                content = self._content(value)
            self._depth -= 1
            kind = "array" if isinstance(value, jax.Array | np.ndarray) else type(value).__name__
            self._seen[id(value)] = value, _hashed(kind, content)
        return self._seen[id(value)][1]

    def _each(self, values: Iterable[Any]) -> list[str]:
        return [self.digest(value) for value in values]

    def _content(self, value: Any) -> Any:
        match value:
            case ModuleType():
                return value.__name__
            case io.IOBase():
                self.may_be_impure = True
            case _ if isinstance(value, _SOURCES):
                self.source = type(value).__name__
            case _ if type(value).__module__.split(".")[0] in _OF_THE_PROCESS:
                self.may_be_impure = True
            case jax.core.Tracer():
                return None
            case FunctionType():
                return self._parts(value)
            case MethodType():
                return self._each([value.__func__, value.__self__])
            case CodeType():
                return value.co_code, value.co_names, self._each(value.co_consts)
            case type():
                members = (item for kind in value.__mro__ for item in vars(kind).items())
                return value.__name__, [self.digest(m) for name, m in members if _is_own(name, m)]
            case dict():
                return self._each(value), self._each(value.values())
            case list() | tuple() | deque():
                return self._each(value)
            case set() | frozenset():
                return sorted(self._each(value))
            case property():
                return self.digest(value.fget)
            case _ if hasattr(value, "__wrapped__") and not isinstance(value, functools.partial):
                return self.digest(value.__wrapped__)
            case _ if hasattr(type(value), "__array__") and hasattr(value, "shape"):
                return self._array(value)
            case _:
                return self._object(value)
        return None

    def _array(self, value: Any) -> Any:
        if isinstance(value, jax.Array):
            self.arrays.append(value)
        if not self._lasting:
            return value.shape
        array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
        if array.dtype == object:
            return array.shape, self._each(array.flat)
        content = hashlib.sha256(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        labels = [np.asarray(getattr(value, name, ())) for name in ("index", "columns")]
        return array.shape, array.dtype.str, content.hexdigest(), [a.tolist() for a in labels]

    def _object(self, value: Any) -> Any:
        """By what pickle would keep of it."""
        reduced: Any = value.__reduce_ex__(4)
        if type(reduced) is not tuple:  # the name of a global
            return reduced
        arguments, state = reduced[1], reduced[2] if len(reduced) > 2 else None
        if isinstance(state, dict) and self._lasting:
            state = {name: item for name, item in state.items() if name not in self._changed}
        return self._each([type(value), arguments, state])

    def _parts(self, function: FunctionType) -> dict[str, str]:
        code, closure = function.__code__, {}
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        for name, cell in cells.items():
            with contextlib.suppress(ValueError):  # not yet assigned
                closure[name] = cell.cell_contents
        if not _is_users(function, self._home):
            return {"code": _hashed(function.__qualname__, self.digest(closure))}
        self.may_be_impure |= not _IMPURE_NAMES.isdisjoint(code.co_names)
        defaults = [function.__defaults__, function.__kwdefaults__]
        parts = {"code": self.digest(code), "defaults": self.digest(defaults)}
        for use in uses(code):
            scope = closure if use.name in cells else function.__globals__
            binding = (id(cells.get(use.name, scope)), use.name)
            if use.name == "self" and use.name not in cells:
                if use.action != "reads" and not code.co_name.endswith("init__"):
                    self._change(*use.attributes[:1])
            elif use.action == "rebinds":
                self._change(binding)
            if use.name in scope and not (self._lasting and binding in self._changed):
                parts.update(self._follow(use, scope[use.name]))
        return parts

    def _change(self, *what: Any) -> None:
        self.may_be_impure = True
        self._changed.update(what)

    def _follow(self, use: Use, value: Any) -> dict[str, str]:
        """Follow attributes through modules, and digest what is found."""
        name, attributes, module = use.name, list(use.attributes), None
        while isinstance(value, ModuleType) and attributes:
            module, name = value, f"{name}.{attributes[0]}"
            try:
                value = getattr(value, attributes.pop(0))
            except (AttributeError, ImportError):
                return {}
        self.makes_keys |= value is jax.random.key or value is jax.random.PRNGKey
        homes = {getattr(module, "__name__", None)}
        if isinstance(value, ModuleType) or callable(value):
            homes.add(getattr(value, "__module__", None) or getattr(value, "__name__", None))
        self.may_be_impure |= not homes.isdisjoint(_IMPURE)
        if use.action == "stores" or (use.action == "mutates" and isinstance(value, _CONTAINERS)):
            self._change(id(value))
        if module is not None and not _is_users(module, self._home):
            return {name: ""}
        return {name: self.digest(value)}


def _is_own(name: str, member: Any) -> bool:
    """Whether a member of a class is a method of the user's, or a setting."""
    if isinstance(member, FunctionType):
        return _is_users(member) and member.__code__.co_filename != "<string>"
    if isinstance(member, property):
        return _is_own(name, member.fget)
    wrappers = (staticmethod, classmethod)
    return not name.startswith("_") and isinstance(member, (*wrappers, str, int, float, tuple))
