"""Which lines are used: keys that are blank, and variables or stages that are to be left out."""

import numpy as np

from jaxpmr._internal.basics import listing
from jaxpmr._internal.missing import ONCE
from jaxpmr.tables.arranging.roles import Roles
from jaxpmr.tables.cells.keys import Keys
from jaxpmr.tables.cells.names import lookup, matching, usual_columns
from jaxpmr.tables.cells.sheet import Sheet, blanks
from jaxpmr.tables.cells.wide import is_grid
from jaxpmr.tables.options import Options
from jaxpmr.tables.table import Log, TableError


def fill_keys_down(sheet: Sheet, options: Options, log: Log) -> None:
    """Repeat a key that is written only where it changes, as merged cells are saved in CSV."""
    if len(options.sample) < 2 and (
        options.layout == "wide"
        or options.pattern
        or (is_grid(sheet.names) and not options.slices and not usual_columns("stage", sheet.names))
    ):
        return
    given = [*options.sample, options.stage, options.variable, options.group]
    names = [lookup(name, sheet.names) for name in given if name]
    names += [
        name
        for role in ("sample", "stage", "variable")
        for name in usual_columns(role, sheet.names)
    ]
    for name in filter(None, dict.fromkeys(names)):
        if blanks(sheet.some(name)).mean() < 0.3 or name in sheet.files_with:
            continue
        keys = sheet.keys(name)
        written = keys.codes >= 0
        if written[0] and np.diff(keys.codes[written]).all():
            sheet.known_keys[name] = keys._replace(codes=keys.codes[written][written.cumsum() - 1])
            log.note(f"{name!r} is written only where it changes, and was filled down.")


def without_blank(sheet: Sheet, name: str, blank: np.ndarray, options: Options, log: Log) -> Sheet:
    """Drop the lines on which a key is blank, if the policy for missing cells allows it."""
    if not blank.any():
        return sheet
    cause = f"{name!r} is blank at {sheet.place(blank.argmax())} ({blank.sum():,} of {len(blank):,} lines)"
    if options.missing == "error" or blank.all():
        raise TableError(
            f"The key {cause}. Fill it in{', or pass --missing drop' * bool(blank.mean() <= 0.5)}."
        )
    (log.note if blank.mean() <= 0.5 else log.warn)(f"Dropped lines: {cause}.")
    return sheet.without(blank)


def ignored_labels(
    labels: list[str], noun: str, sheet: Sheet, options: Options, matched: set[str], log: Log
) -> list[str]:
    """The variables or stages that --ignore means; a column's name means only that column."""
    found = {
        text: matching(text, labels) for text in options.ignore if not lookup(text, sheet.names)
    }
    matched.update(text for text, some in found.items() if some)
    unwanted = [name for some in found.values() for name in some if not options.keeps(name)]
    if unwanted:
        log.note(f"Left out, as asked: the {noun} {listing(dict.fromkeys(unwanted))}.")
    return unwanted


def usable(sheet: Sheet, roles: Roles, options: Options, matched: set[str], log: Log) -> Sheet:
    """The lines that have all their keys, and none that --ignore matches; it adds to ``matched``."""
    for part, name in roles.columns:
        if part in ("variable", "stage"):
            keys = sheet.keys(name)
            if labels := set(ignored_labels(keys.labels, part, sheet, options, matched, log)):
                sheet = sheet.without(keys.where(labels.__contains__))
        if not len(sheet):
            raise TableError(f"--ignore leaves no {part}.")
        if part != "value":
            present = sheet.present(name)
            if part == "variable" and present is not None:  # the other files describe whole samples
                sheet = sheet.without(~present)
            if part == "stage":
                _stage_the_rest(sheet, name, roles.variable)
            blank = sheet.map(name, blanks) if part == "time" else sheet.keys(name).codes < 0
            blank &= present if part == "time" and present is not None else True
            sheet = without_blank(sheet, name, blank, options, log)
    return sheet


def _stage_the_rest(sheet: Sheet, stage: str, variable: str | None) -> None:
    """The lines of a variable that never has a stage, or of a file that has none, are read once."""
    keys, present = sheet.keys(stage), sheet.present(stage)
    if not 0 < (keys.codes < 0).sum() < len(sheet):
        return
    if variable is not None:
        tags = sheet.keys(variable).codes
        present = np.isin(tags, tags[keys.codes >= 0]) | (tags < 0)
    if present is not None and not present.all():
        codes = np.where(present, keys.codes, len(keys.labels)).astype(np.int32)
        sheet.known_keys[stage] = Keys(codes, [*keys.labels, ONCE]).merged(str)
