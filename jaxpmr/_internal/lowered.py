"""Lowered programs on disk. JAX's own cache spares compiling, but traces and lowers each one first.

A program is kept only if its name can say all that went into it: so not if it has a user's function.
"""

import contextlib
import functools
import hashlib
import importlib.util
import io
import pickle
import sys
import types
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

from jaxpmr._internal.files import write_atomically

SUFFIX = "-lowered"
_PACKAGE = Path(__file__).parents[1]
_KNOWN = {"jaxpmr", "jax", "jaxlib", "numpy", "builtins", "functools"}
_folders: set[str] = set()


def keep_in(folder: Path) -> None:
    """Keep programs there for as long as it is JAX's cache. JAX needs flatbuffers to write them."""
    if importlib.util.find_spec("flatbuffers") and Path(__file__).is_file():
        _folders.add(str(folder))
        _source()  # now, before anyone edits it


def folder_in_use() -> Path | None:
    """``None`` unless programs are kept. They are for a single CPU device."""
    if not _folders or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    folder = jax.config.values["jax_compilation_cache_dir"]
    is_plain = [device.platform for device in jax.devices()] == ["cpu"]
    return Path(folder) if folder in _folders and is_plain else None


class Call(NamedTuple):
    """All that a trace depends on, beside the source."""

    function: Callable[..., Any]
    static: tuple[tuple[int, Any], ...]  #: arguments, with their places
    structure: Any  #: of the others
    leaves: tuple[Any, ...]  #: the shape, dtype and weakness of each
    settings: str  #: JAX's

    @classmethod
    def of(cls, function: Any, args: tuple, static: tuple[int, ...]) -> tuple["Call", list[Any]]:
        """Describe a call of ``function``, and return that with the arrays in ``args``."""
        arrays, structure = jax.tree.flatten([a for i, a in enumerate(args) if i not in static])
        leaves = tuple((a.shape, a.dtype, a.weak_type) for a in map(jax.typeof, arrays))
        fixed = tuple((i, args[i]) for i in sorted(static))
        return cls(function, fixed, structure, leaves, str(jax.config.values)), arrays


def program(call: Call, folder: Path) -> Callable[..., Any] | None:
    """A function of the call's arrays, read from the folder or written to it; or ``None``."""
    try:
        namer = _Namer(name := io.BytesIO())
        namer.dump((_source(), call))
        file = folder / (hashlib.sha256(name.getvalue()).hexdigest() + SUFFIX)
        with contextlib.suppress(Exception):  # missing or damaged
            return _read(file.read_bytes(), namer.functions)
        content = _written(call, namer.functions)
        with contextlib.suppress(OSError):
            write_atomically(file, content)
        return _read(content, namer.functions)
    except Exception:  # an error in the function itself comes again in the plain call
        return None


@functools.cache
def _source() -> bytes:
    versions = f"{jax.__version__} {jaxlib.__version__} {np.__version__}"  # type: ignore[attr-defined]
    texts = (file.read_bytes() for file in sorted(_PACKAGE.rglob("*.py")))
    return hashlib.sha256(b"".join([versions.encode(), *texts])).digest()


class _Namer(pickle.Pickler):
    """Spells out an object. Our functions go by their place in the source and what they close over."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True  # the same bytes, whether equal parts are one object or two
        self.functions: list[Any] = []

    def persistent_id(self, part: Any) -> Any:
        if isinstance(part, types.FunctionType):
            code = part.__code__
            if Path(code.co_filename).is_relative_to(_PACKAGE):
                self.functions.append(part)
                held = [cell.cell_contents for cell in part.__closure__ or ()]
                place = code.co_filename, list(code.co_positions())
                return place, held, part.__defaults__, part.__kwdefaults__
        if hasattr(part, "__wrapped__") and part.__module__.startswith("jaxpmr."):  # as by jax.jit
            home = sys.modules[part.__module__]
            if vars(home).get(part.__name__, home) is part:
                self.functions.append(part)
                return part.__module__, part.__name__
        is_code = isinstance(part, type | types.FunctionType | types.BuiltinFunctionType)
        if is_code and part.__module__.partition(".")[0] not in _KNOWN:
            raise pickle.PicklingError(f"{part} may change between processes")
        return None


def _written(call: Call, functions: list[Any]) -> bytes:
    """The program, and the structure of its result. That refers to the call's functions by number."""
    structures = []

    def flat(*arrays: Any) -> list[Any]:
        args = jax.tree.unflatten(call.structure, arrays)
        for place, value in call.static:
            args.insert(place, value)
        leaves, structure = jax.tree.flatten(call.function(*args))
        structures.append(structure)
        return leaves

    class Writer(pickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            return next((i for i, known in enumerate(functions) if known is part), None)

    shapes = (jax.ShapeDtypeStruct(s, dtype, weak_type=weak) for s, dtype, weak in call.leaves)
    exported = jax.export.export(jax.jit(flat))(*shapes).serialize()
    Writer(content := io.BytesIO()).dump((exported, structures[0]))
    return zlib.compress(content.getvalue(), 1)  # for its checksum


def _read(content: bytes, functions: list[Any]) -> Callable[..., Any]:
    class Reader(pickle.Unpickler):
        def persistent_load(self, number: int) -> Any:
            return functions[number]

    serialized, structure = Reader(io.BytesIO(zlib.decompress(content))).load()
    exported = jax.export.deserialize(serialized)
    return lambda *arrays: jax.tree.unflatten(structure, exported.call(*arrays))
