"""A hash of a value or a function that is the same in every process: that of its pickle.

pickle knows functions, classes and modules by name, which says nothing of an edit. So the user's own
are put in by their contents. Those of installed libraries keep to their names.
"""

import contextlib
import copyreg
import dis
import functools
import hashlib
import os
import pickle
import random
import site
import sys
import sysconfig
from collections.abc import Iterator
from dataclasses import is_dataclass
from pathlib import PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jaxpmr._internal.basics import is_key
from jaxpmr._internal.pickling import reduce_by_name
from jaxpmr.storage.file_stamps import Stamps, files_among
from jaxpmr.storage.former_names import name_in_hashes, state_in_hashes

_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
)


class Fingerprint(NamedTuple):
    """What a function is known by."""

    parts: dict[str, str]  #: a hash of its code and of each thing that it holds; and JAX's settings
    unseen: list[str]  #: why a change could escape those
    files: Stamps  #: those whose paths it holds
    nearby_files: Stamps  #: the others in folders whose paths it holds


def fingerprint(function: Any) -> Fingerprint:
    """Hash a callable's code and all that it holds, with the JAX settings that decide its results."""
    unseen: list[str] = []
    own = held_by(function) if isinstance(function, FunctionType) else {"code": function}
    home, texts = home_of(function), set[str]()
    parts = {name: digest(part, unseen, home, texts) for name, part in own.items()}
    settings = {name: str(jax.config.values[name]) for name in _SETTINGS}
    return Fingerprint(parts | settings, list(dict.fromkeys(unseen)), *files_among(texts))


def home_of(function: Any) -> str:
    """The package of a sweep's function, which is the user's own even if it is installed."""
    while isinstance(function, functools.partial):
        function = function.func
    return _module_of(function).partition(".")[0]


def digest(value: Any, unseen: list[str], home: str = "", texts: set[str] | None = None) -> str:
    """The hash, or "" if there is none.

    Whatever it cannot cover is named in ``unseen``. ``texts`` gains the strings and paths that it met.
    """
    hasher = _Hasher(unseen, home, set() if texts is None else texts)
    try:
        hasher.dump(value)
    except Exception as error:  # such as a list that holds itself
        unseen.append(f"a {type(value).__name__} cannot be hashed ({error})")
        return ""
    return hasher.hash.hexdigest()[:24]


def held_by(function: FunctionType) -> dict[str, Any]:
    """Its code and defaults, and the globals and closed-over values that it names."""
    scope, code = function.__globals__, function.__code__
    parts = {name: scope[name] for name in _operands(code, "LOAD_GLOBAL") if name in scope}
    parts |= _closure(function)
    parts = {f"{name} " if name in ("code", "defaults") else name: x for name, x in parts.items()}
    return {"code": code, "defaults": [function.__defaults__, function.__kwdefaults__]} | parts


def _closure(function: FunctionType) -> dict[str, Any]:
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            values[name] = cell.cell_contents
    return values


def _operands(code: CodeType, operation: str) -> Iterator[str]:
    """The names that some code loads or imports. ``co_names`` would mix in its attributes."""
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == operation)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _operands(constant, operation)


def _module_of(value: Any) -> str:
    if isinstance(value, FunctionType):
        return value.__globals__.get("__name__", "")
    return (
        value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "") or ""
    )


def is_library(module: str, home: str) -> bool:
    """Whether a module is installed, and is not in the user's own package ``home``."""
    package = module.partition(".")[0]
    files = (getattr(sys.modules.get(name), "__file__", None) for name in (module, package))
    file = next(filter(None, files), None)
    is_installed = file.startswith(_LIBRARIES) if file else package in sys.stdlib_module_names
    return package in ("jaxpmr", "jax") or (is_installed and package != home)


class _Hasher(pickle.Pickler):
    def __init__(self, unseen: list[str], home: str, texts: set[str]) -> None:
        super().__init__(self, protocol=4)
        self.fast = True  # or else it would matter whether equal things are one object
        self.hash, self._unseen, self._home = hashlib.sha256(), unseen, home
        self._met: dict[int, Any] = {}
        self._texts = texts

    def write(self, data: bytes) -> None:
        self.hash.update(data)

    def persistent_id(self, value: Any) -> Any:
        """What stands in for ``value``, or ``None`` to pickle it as it is."""
        if isinstance(value, str | PurePath):
            self._texts.add(os.path.expanduser(value) if str(value)[:2] == "~/" else str(value))
        if hasattr(value, "__dict__") and not isinstance(value, jax.Array):
            if id(value) in self._met:  # which also ends a cycle
                return [self._met[id(value)][0]]
            self._met[id(value)] = len(self._met), value
        match value:
            case FunctionType() | type() | ModuleType():
                return self._definition(value)
            case CodeType():
                self._unseen += [
                    f"{value.co_name} imports {name or 'a module'} as it runs"
                    for name in _operands(value, "IMPORT_NAME")
                ]
                return value.co_code, value.co_consts, value.co_names, value.co_varnames
            case set() | frozenset():  # whose order changes from one process to the next
                return sorted(digest(item, self._unseen, self._home, self._texts) for item in value)
            case jax.Array():
                return [np.asarray(jax.random.key_data(value) if is_key(value) else value)]
            case np.ndarray() if type(value) is np.ndarray and not value.dtype.hasobject:
                content = np.ascontiguousarray(value).reshape(-1).view(np.uint8).data
                return value.shape, str(value.dtype), hashlib.sha256(content).digest()
            case property():
                return [value.fget]
            case functools.cached_property():
                return [value.func]
            case staticmethod() | classmethod():
                return [value.__func__]
            case _ if value is np.random.mtrand._rand or value is random._inst:  # type: ignore[attr-defined]
                return "the global generator"  # which each process seeds anew
            case functools.partial():
                return None
            case _ if "__wrapped__" in getattr(value, "__dict__", ()):  # as by jax.jit
                is_own = not is_library(type(value).__module__, self._home)
                return type(value), {
                    k: v
                    for k, v in vars(value).items()
                    if k == "__wrapped__" or not k.startswith("__" if is_own else "_")
                }
        return None

    def reducer_override(self, value: Any) -> Any:
        """Pass over what pickle refuses, such as a lock or a file, and keep what is around it."""
        if type(value) in copyreg.dispatch_table:
            return NotImplemented
        if is_dataclass(value) and type(value).__module__.startswith("jaxpmr."):
            build, arguments, state = cast(tuple, object.__reduce_ex__(value, 4))[:3]
            return build, arguments, state and state_in_hashes(type(value), state)
        try:  # our own objects are hashed by their state, which no format version changes
            is_ours = type(value).__reduce_ex__ is reduce_by_name
            return object.__reduce_ex__(value, 4) if is_ours else value.__reduce_ex__(4)
        except Exception:  # each class refuses in its own way
            self._unseen.append(f"a {type(value).__name__} cannot be hashed")
            return str, (type(value).__name__,)

    def _definition(self, value: Any) -> Any:
        name, module = getattr(value, "__qualname__", value.__name__), _module_of(value)
        if is_library(module, self._home):
            if not isinstance(value, FunctionType):
                return name_in_hashes(module), name
            # One that a library has made to order, as jax.grad does, is known by what it holds.
            is_listed = getattr(sys.modules.get(value.__module__), name, None) is value
            is_listed &= is_library(value.__module__ or "", self._home)
            return name_in_hashes(module), name, None if is_listed else _closure(value)
        if isinstance(value, FunctionType):
            return held_by(value), vars(value)
        members = {
            key: member
            for key, member in vars(value).items()
            if callable(member) or not key.startswith(("__", "_abc_"))
        }
        return name, getattr(value, "__bases__", ()), members
