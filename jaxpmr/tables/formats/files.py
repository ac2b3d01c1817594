"""Several files, or a folder of them, as one sheet."""

import bisect
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from jaxpmr._internal.basics import listing
from jaxpmr.tables.cells.keys import Keys
from jaxpmr.tables.cells.names import (
    counting_order,
    find,
    is_unit,
    lookup,
    matching,
    squeezed,
    template,
    usual_columns,
)
from jaxpmr.tables.cells.sheet import Sheet, is_text
from jaxpmr.tables.cells.wide import is_grid
from jaxpmr.tables.formats.sources import data_sheet, kind_of, opened, opening
from jaxpmr.tables.formats.text import memory_needed
from jaxpmr.tables.limits import check_bytes
from jaxpmr.tables.options import Options
from jaxpmr.tables.table import Log, TableError, flag

FILE = "file"  #: the column that names each line's file
_REPLICATES = 3  # lines for a sample, up to which a table is of results and no log
_SUFFIXES = ".csv .tsv .txt .dat .gz .xlsx .xlsm .xlsb .xls .ods .parquet .rds .rda .rdata".split()  # noqa: SIM905


def _asks_for_sheets(options: Options) -> bool:
    return isinstance(options.sheet, list) or "*" in (options.sheet or "")


def paths_of(source: Any, options: Options, log: Log) -> list[Path] | None:
    """The files of a folder or a list; ``None`` if the source is one file or a DataFrame."""
    given = source if isinstance(source, list | tuple) else [source]
    if not all(isinstance(item, str | os.PathLike) for item in given):
        return None
    if len(given) == 1 and not (Path(given[0]).is_dir() or _asks_for_sheets(options)):
        return None
    paths = []
    for path in map(Path, given):
        if not path.is_dir():
            paths.append(path)
            continue
        inside = [p for p in path.iterdir() if not p.name.startswith((".", "~$"))]
        inside.sort(key=lambda p: counting_order(p.name))
        paths += (tables := [p for p in inside if p.is_file() and p.suffix.lower() in _SUFFIXES])
        if others := set(inside) - set(tables):
            log.note(f"Not tables, and so not read: {listing(sorted(p.name for p in others))}.")
    lab = (
        Path(options.responses).resolve()
        if isinstance(options.responses, str | os.PathLike)
        else None
    )
    paths = [path for real, path in {p.resolve(): p for p in paths}.items() if real != lab]
    if not paths:
        raise TableError(f"No table was found in {listing(given) or 'an empty list'}.")
    return paths


def _stem(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem


def _labels(paths: list[Path]) -> list[str]:
    """The shortest names that tell the files apart."""
    stems = list(map(_stem, paths))
    folders = [
        f"{path.resolve().parent.name}/{stem}" for path, stem in zip(paths, stems, strict=True)
    ]
    for labels in (stems, folders, [path.name for path in paths]):
        if len(set(labels)) == len(paths):
            return labels
    return list(map(str, paths))


def _stacked(sheets: dict[str, Sheet], origins: dict[str, str]) -> Sheet:
    """One sheet below another, with the columns matched by name. ``origins`` are for messages."""
    parts: dict[str, dict[str, pa.ChunkedArray]] = {}
    units: dict[str, str] = {}
    for label, sheet in sheets.items():
        for own in sheet.names:
            name = (
                next(
                    (n for n in parts if n.casefold() == own.casefold() and n not in sheet.stored),
                    own,
                )
                if own not in parts
                else own
            )
            stored = sheet.stored[own]
            parts.setdefault(name, {})[label] = (
                stored if sheet.rows is None else stored.take(sheet.rows)
            )
            if (unit := sheet.units.get(own)) and units.setdefault(name, unit) != unit:
                raise TableError(
                    f"{name!r} is in {unit} in {origins[label]}, but in {units[name]} before."
                )
    columns = {}
    for name, pieces in parts.items():
        kinds = {piece.type for piece in pieces.values()}
        kind = pa.large_string() if any(map(is_text, pieces.values())) else pa.float64()
        kind = kinds.pop() if len(kinds) == 1 and len(pieces) == len(sheets) else kind
        chunks = [
            pieces[label].cast(kind).chunks if label in pieces else [pa.nulls(len(sheet), kind)]
            for label, sheet in sheets.items()
        ]
        columns[name] = pa.chunked_array([chunk for some in chunks for chunk in some], kind)
    labels, sizes = list(sheets), [len(sheet) for sheet in sheets.values()]
    starts = np.cumsum([0, *sizes]).tolist()
    places = [replace(sheet, stored={}, known_keys={}).place for sheet in sheets.values()]

    def locate(row: int) -> str:
        i = bisect.bisect_right(starts, row) - 1
        return f"{places[i](row - starts[i])} of {origins[labels[i]]}"

    whole = Sheet(columns, locate, units=units)
    whole.point_by_default = all(sheet.point_by_default for sheet in sheets.values())
    whole.files_with = {name: frozenset(p) for name, p in parts.items() if len(p) < len(sheets)}
    return with_file_column(whole, labels, sizes)


def with_file_column(sheet: Sheet, labels: list[str], sizes: list[int]) -> Sheet:
    """Add the column that names each stored line's file."""
    name = FILE if lookup(FILE, sheet.stored) is None else "file of the line"
    codes = np.repeat(np.arange(len(labels), dtype=np.int32), sizes)
    sheet.stored[name] = pa.chunked_array([pa.DictionaryArray.from_arrays(codes, labels)])
    sheet.file_column = name
    return sheet


def _add_name_columns(sheet: Sheet, paths: list[Path], sizes: list[int], options: Options) -> None:
    """The parts of each file's name that --filename picks out. A file to be scored may lack them."""
    if options.filename is None:
        return
    pattern = template(options.filename, "--filename")
    if not pattern.groupindex:
        raise TableError("--filename needs a column's name in braces, as in 'run*_{result}'.")
    folders = options.filename.count("/")
    names = ["/".join([*p.resolve().parts[-1 - folders : -1], _stem(p)]) for p in paths]
    found = [
        pattern.fullmatch(name) or pattern.fullmatch(name + path.name.removeprefix(_stem(path)))
        for name, path in zip(names, paths, strict=True)
    ]
    if not all(found):
        if options.like is not None:
            return
        odd = (name for name, fits in zip(names, found, strict=True) if not fits)
        raise TableError(f"{flag('filename', options.filename)} does not fit {listing(odd)}.")
    codes = np.repeat(np.arange(len(paths), dtype=np.int32), sizes)
    for column in pattern.groupindex:
        if lookup(column, sheet.stored):
            raise TableError(
                f"The files have a column {column!r} already; rename it in --filename."
            )
        cells = pa.array([fits and fits[column] for fits in found], pa.string())
        sheet.stored[column] = pa.chunked_array([cells.take(codes)])


def named_after(sheet: Sheet, path: Path, options: Options) -> Sheet:
    """The sheet of one file, with any columns that are to be made of its name."""
    sizes = [len(next(iter(sheet.stored.values())))]
    _add_name_columns(sheet, [path], sizes, options)
    if (options.sample == [FILE] or options.filename) and not lookup(FILE, sheet.names):
        return with_file_column(sheet, _labels([path]), sizes)
    return sheet


def files_are_samples(sheet: Sheet, candidates: list[str], is_sliced: bool) -> bool:
    """Whether no column names the samples. One that only numbers each file's lines does not."""
    assert sheet.file_column is not None
    if not (found := usual_columns("sample", candidates)):
        return True
    files, keys = sheet.keys(sheet.file_column), sheet.keys(found[0])
    if len(files.labels) == 1 or len(found) > 1:
        return False
    pairs = len(np.unique(files.codes * np.int64(len(keys.labels) + 1) + keys.codes))
    is_shared = pairs > len(keys.labels)
    if is_shared and pairs == len(sheet) and (is_sliced or squeezed(found[0]) == "id"):
        return is_sliced or bool(usual_columns("stage", candidates))
    is_vague = usual_columns("sample", [found[0], "id"]) == ["id"]
    return is_vague and (
        (is_shared and pairs == len(files.labels)) or all(map(is_unit, keys.labels))
    )


def joined_sheet(paths: list[Path], options: Options, log: Log) -> tuple[Sheet, Sheet | None]:
    """The readings of all the files; and the responses, if one of the files has only those."""
    needs = []
    for path in paths:
        with opening(path):
            size = path.stat().st_size
            needs.append(memory_needed(path) if kind_of(path) == "text" else (size, 4 * size))
    check_bytes(f"this set of {len(paths):,} files", *np.sum(needs, 0))
    sheets, labs, origins = dict[str, Sheet](), dict[str, Sheet](), dict[str, str]()
    sources: dict[str, Path] = {}
    for label, path in zip(_labels(paths), paths, strict=True):
        try:
            with opening(path):
                found, lab = _sheets_in(path, options, log)
        except TableError as error:
            raise TableError(f"In {path.name}: {error}") from error
        for title, sheet in found.items():
            key = "/".join(filter(None, [label * (len(paths) > 1 or not title), title]))
            sheets[key], sources[key] = sheet, path
            origins[key] = f"sheet {title!r} of " * bool(title) + path.name
        if lab is not None:
            labs[label], origins[label] = lab, path.name
    is_apart = options.responses is None and not (labs or _asks_for_sheets(options))
    if options.sought and is_apart and len(sheets) > 1:
        having = [label for label, sheet in sheets.items() if lookup(options.sought, sheet.names)]
        others = {
            name for label, sheet in sheets.items() if label not in having for name in sheet.names
        }
        if len(having) == 1 and _is_of_results(sheets[having[0]], others, options):
            log.note(f"The responses are in {origins[having[0]]}.")
            labs = {having[0]: sheets.pop(having[0])}
    read = list(dict.fromkeys(sources[label] for label in sheets))
    log.note(f"Read {len(read):,} file(s): {listing(path.name for path in read)}.")
    whole = _stacked(sheets, origins)
    _add_name_columns(whole, [sources[k] for k in sheets], list(map(len, sheets.values())), options)
    return whole, _stacked(labs, origins) if labs else None


def _is_of_results(sheet: Sheet, others: set[str], options: Options) -> bool:
    """Whether a table shares only its key with the others, and is neither a grid nor a log."""
    shared = [name for name in sheet.names if name in others]
    if is_grid(sheet.names) or len(shared) > max(len(options.sample), 1):
        return False
    has_lines = options.slices or options.stage or usual_columns("stage", sheet.names)
    if not (shared and has_lines) or len(sheet.names) <= len(shared) + 1:
        return True
    each = len(sheet) / max(len(Keys.joined(list(map(sheet.keys, shared))).labels), 1)
    return each <= (_REPLICATES if options.slices else 1)


def _sheets_in(path: Path, options: Options, log: Log) -> tuple[dict[str, Sheet], Sheet | None]:
    """A file's readings, by title if several sheets were asked for; and its responses, if apart."""
    kind, item = opened(path)
    if not _asks_for_sheets(options):
        sheet, lab = data_sheet(kind, item, options, log)
        return {"": sheet}, lab
    if kind not in ("workbook", "r"):
        raise TableError("It has no sheets (--sheet).")
    sheets, lab = {}, None
    for given in options.sheet if isinstance(options.sheet, list) else [options.sheet]:
        for title in matching(given, item.titles) or [find(given, item.titles, "sheet", "--sheet")]:
            sheets[title] = item.sheet(title, log, options.header)
    is_among = any(lookup(options.sought or "", sheet.names) for sheet in sheets.values())
    if options.responses_sheet or not is_among:
        lab = data_sheet(kind, item, replace(options, sheet=title), Log())[1]
    return sheets, lab
