"""Models on disk: a zip of ``.npy`` arrays and one JSON header. docs/model-format.md specifies it."""

import dataclasses
import io
import json
import os
import pathlib
import zipfile
from typing import Any

import jax
import numpy as np

from jaxpmr._support import write_atomically
from jaxpmr.families import BUILT_IN, Family
from jaxpmr.fitting.results import Fit, Path
from jaxpmr.multitask.results import ReducedRankFit
from jaxpmr.selection.cross_validation import CrossValidation
from jaxpmr.selection.results import Selection

FORMAT_VERSION = 1
_HEADER = "model.json"
_RECORDS = {kind.__name__: kind for kind in (Fit, Path, Selection, ReducedRankFit, CrossValidation)}


def save(
    model: Fit | ReducedRankFit,
    path: str | os.PathLike[str],
    *,
    notes: dict[str, Any] | None = None,
) -> None:
    """Write a fit, a path, a selection or a reduced-rank fit. The file appears whole or not at all.

    Args:
        model: What to save. Of a family of your own, only the name and parameters are kept.
        path: Where; the name is used as it is.
        notes: Anything that JSON can hold, to keep with the model. See :func:`load_notes`.
    """
    if not isinstance(model, Fit | ReducedRankFit):
        raise TypeError(
            f"save takes the result of a fit or a selection, not {type(model).__name__}."
        )
    arrays: dict[str, np.ndarray] = {}
    header = {
        "format": "jaxpmr",
        "version": FORMAT_VERSION,
        "model": _encode(model, "model", arrays),
        "notes": notes or {},
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(_HEADER, json.dumps(header, indent=1))
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    write_atomically(path, buffer.getvalue())


def load(path: str | os.PathLike[str], *, family: Family | None = None) -> Any:
    """Read what :func:`save` wrote, as NumPy arrays. No code is run from the file.

    Args:
        path: The file.
        family: The family, if it was one of your own.
    """
    header, members = _read(path)
    try:
        model = _decode(header["model"], members, family)
        if not isinstance(model, Fit | ReducedRankFit) or model.coef.shape[-1:] == ():
            raise TypeError("it holds no model")
    except (KeyError, TypeError, AttributeError, EOFError, ValueError) as error:
        if isinstance(error, _NeedsFamily):
            raise
        raise ValueError(f"{path} is damaged: {type(error).__name__}: {error}.") from error
    return model


def load_notes(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The notes that were saved with a model."""
    return _read(path)[0].get("notes", {})


class _NeedsFamily(ValueError):
    pass


def _read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, bytes]]:
    content = pathlib.Path(path).read_bytes()
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        header = json.loads(members[_HEADER])
        if header["format"] != "jaxpmr" or header["version"] < 1:
            raise KeyError("format")
    except Exception as error:  # zipfile, zlib and json each have their own errors
        raise ValueError(f"{path} is damaged, or is not a jaxpmr model file.") from error
    if header["version"] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {header['version']}, which is newer than the "
            f"{FORMAT_VERSION} that this jaxpmr reads. Upgrade jaxpmr."
        )
    return header, members


def _encode(value: Any, place: str, arrays: dict[str, np.ndarray]) -> Any:
    def each(items: Any) -> dict[str, Any]:
        return {name: _encode(item, f"{place}/{name}", arrays) for name, item in items}

    if value is None or isinstance(value, str):
        return value
    if isinstance(value, Family):
        known = BUILT_IN[value.name]() if value.name in BUILT_IN else None
        built_in = known is not None and (known.nll, known.mean) == (value.nll, value.mean)
        return {
            "family": value.name,
            "built_in": built_in,
            "n_outputs": value.n_outputs,
            "params": each(value.params.items()),
        }
    if isinstance(value, CrossValidation):
        return {"type": "CrossValidation", "fields": each(value._asdict().items())}
    if dataclasses.is_dataclass(value):
        fields = ((field.name, getattr(value, field.name)) for field in dataclasses.fields(value))
        return {"type": type(value).__name__, "fields": each(fields)}
    if isinstance(value, tuple):
        return list(each(enumerate(value)).values())
    arrays[f"{place}.npy"] = np.asarray(jax.device_get(value))
    return {"array": f"{place}.npy"}


def _decode(node: Any, members: dict[str, bytes], family: Family | None) -> Any:
    def each(items: dict[str, Any]) -> dict[str, Any]:
        return {name: _decode(item, members, family) for name, item in items.items()}

    if node is None or isinstance(node, str):
        return node
    if isinstance(node, list):
        return tuple(_decode(item, members, family) for item in node)
    if "array" in node:
        return np.load(io.BytesIO(members[node["array"]]), allow_pickle=False)[()]
    if "type" in node:
        return _RECORDS[node["type"]](**each(node["fields"]))
    if family is None and not node["built_in"]:
        raise _NeedsFamily(
            f"The model uses your own family {node['family']!r}; pass it as load(path, family=...)."
        )
    base = BUILT_IN[node["family"]]() if family is None else family
    return dataclasses.replace(base, params=each(node["params"]), n_outputs=node["n_outputs"])
