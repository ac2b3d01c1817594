"""Results on disk: a zip of ``.npy`` arrays and one JSON header. docs/model-format.md specifies it."""

import os
from typing import Any

from jaxpmr._internal.basics import listing
from jaxpmr.bases import as_basis
from jaxpmr.families import Family, as_family
from jaxpmr.penalized.results import Fit
from jaxpmr.storage.archive import FORMAT_VERSION, Refusal, opened, write
from jaxpmr.storage.legacy_pickles import old_pickles
from jaxpmr.storage.nodes import Decoder, Encoder, is_record
from jaxpmr.storage.pickles import restore

__all__ = ["FORMAT_VERSION", "load", "load_notes", "old_pickles", "restore", "save"]


def save(model: Any, path: str | os.PathLike[str], *, notes: dict[str, Any] | None = None) -> None:
    """Write a fit, a path, a selection, a sweep or another result. It appears whole or not at all.

    Args:
        model: What to save. Of a family or basis of your own, only the name and parameters are kept.
        path: Where; the name is used as it is. A file that is replaced keeps its permissions, and
            a symbolic link or a pipe is written through.
        notes: Anything that JSON can hold, to keep with the model. See :func:`load_notes`.
    """
    if not is_record(model):
        raise TypeError(
            f"save takes the result of a fit, a selection or a sweep, not {type(model).__name__}."
        )
    encoder = Encoder()
    write(path, {"model": encoder.node(model, "model"), "notes": notes or {}}, encoder.arrays)


def load(
    path: str | os.PathLike[str],
    *,
    family: Family | None = None,
    basis: Any = None,
    max_bytes: int | None = None,
) -> Any:
    """Read what :func:`save` wrote, as NumPy arrays. No code is run from the file.

    Args:
        path: The file.
        family: The family, if it was one of your own. Another than the file's is refused.
        basis: The same for a basis.
        max_bytes: The most that its arrays may inflate to. By default 256 MiB, or 100 times the
            size of the file if that is more.
    """
    family = None if family is None else as_family(family)
    archive = opened(path, max_bytes)
    decoder = Decoder(archive.array, family, None if basis is None else as_basis(basis))
    try:
        model = decoder.value(archive.header["model"])
        if not is_record(model) or (isinstance(model, Fit) and not model.coef.shape):
            raise TypeError("it holds no model")
    except (Refusal, MemoryError, ImportError):
        raise
    except Exception as error:  # zipfile, zlib, NumPy and the records each have their own errors
        raise ValueError(f"{path} is damaged: {type(error).__name__}: {error}.") from error
    if family is not None and decoder.met and not any(decoder.met.values()):
        raise Refusal(
            f"{path} was fitted with the family {listing(map(repr, decoder.met))}, but the one passed "
            f"is another, named {family.name!r}. Pass family= only for one of your own, under the "
            "name that it was saved with."
        )
    return model


def load_notes(path: str | os.PathLike[str], *, max_bytes: int | None = None) -> dict[str, Any]:
    """The notes that were saved with a model. No array is read."""
    return opened(path, max_bytes).header.get("notes", {})
