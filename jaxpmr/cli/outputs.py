"""Checks, before any work, that a result can be written and would replace only one of its kind."""

import re
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path

import click

from jaxpmr._internal.files import is_stream

_GLANCE = 2**16  # bytes


def _is_model(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "model.json" in archive.namelist()
    except zipfile.BadZipFile:
        return False


def _is_report(path: Path) -> bool:
    with path.open("rb") as file:
        is_page = file.read(100).lstrip().startswith(b"<!doctype html>")
        file.seek(max(path.stat().st_size - _GLANCE, 0))
        return is_page and b"Made by jaxpmr" in file.read()


def _is_predictions(path: Path) -> bool:
    with path.open("rb") as file:
        start = rb'sample,"?(prediction(,class|,low,high)?\r?\n|probability of )|\{\s+"sample": \['
        return bool(re.match(start, file.read(100)))


#: For each flag, what it writes and how to know such a file.
_KINDS: dict[str, tuple[str, Callable[[Path], bool]]] = {
    "save": ("model", _is_model),
    "report": ("report", _is_report),
    "output": ("file of predictions", _is_predictions),
}


def check_outputs(inputs: list[Path | None], **outputs: Path | None) -> None:
    """Raise a usage error for a path that must not, or cannot, be written. The keywords are flags."""
    taken = [path.resolve() for path in inputs if path]
    for flag, path in outputs.items():
        if path is None:
            continue
        target, (noun, is_ours) = path.resolve(), _KINDS[flag]
        if target in taken:
            raise click.UsageError(f"{path} is used twice; writing it would destroy the other use.")
        taken.append(target)
        if is_stream(path):
            continue
        if not target.parent.is_dir():
            raise click.UsageError(f"The folder of {path} does not exist.")
        if target.exists() and target.stat().st_size and not is_ours(target):
            raise click.UsageError(
                f"--{flag} would replace {path}, which is no {noun} of jaxpmr's. Choose another "
                "name, or remove that file first."
            )
        try:
            tempfile.TemporaryFile(dir=target.parent).close()
        except OSError as error:
            raise click.UsageError(
                f"The folder of {path} cannot be written: {error.strerror}."
            ) from error
