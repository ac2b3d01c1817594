"""The flags that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

Command = Callable[..., None]
INPUT = click.Path(exists=True, dir_okay=False, path_type=Path)
OUTPUT = click.Path(dir_okay=False, writable=True, path_type=Path)
_COUNT = click.IntRange(min=1)


def choice(*names: str) -> click.Choice:
    """One of some words, in any letter case."""
    return click.Choice(names, case_sensitive=False)


def _flag(name: str, takes: Any, text: str, **settings: Any) -> Callable[[Command], Command]:
    settings["metavar" if isinstance(takes, str) else "type"] = takes
    return click.option(
        f"--{name}", help=text + " May be repeated." * settings.get("multiple", 0), **settings
    )


def _all(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


files = click.argument(
    "files",
    metavar="FILE...",
    nargs=-1,
    required=True,
    type=click.Path(exists=True, path_type=Path),
)
no_cache = click.option(
    "--no-cache", is_flag=True, help="Keep no compiled programs on disk; as JAXPMR_CACHE=off."
)
family = _flag("family", "NAME", "gaussian, bernoulli, poisson, gamma, multinomial and others.")


def response(required: bool) -> Callable[[Command], Command]:
    """The response, and what else describes whole samples."""
    return _all(
        _flag(
            "response",
            "NAME",
            "The outcome's column or array; Y:2 is column 2 of the array Y.",
            required=required,
        ),
        click.option(
            "--last", is_flag=True, help="It is each sample's last reading of that variable."
        ),
        _flag(
            "event",
            "COLUMN[=VALUE]",
            "It is a time, and this column says whether it ended in an event.",
        ),
        _flag("responses", INPUT, "A second table that holds it, joined by identifier."),
        _flag("responses-sheet", "NAME", "The sheet that holds it, if several have its column."),
        _flag(
            "group",
            "COLUMN",
            "Each sample's lot. Lots get effects of their own, and stay whole in folds.",
        ),
        _flag(
            "order",
            "COLUMN",
            "Each sample's time, to allow for drift. Folds are then blocks in time.",
        ),
        _flag("covariate", "COLUMN", "Adjust for a column of numbers or of text.", multiple=True),
        _flag(
            "categorical",
            "COLUMN",
            "Adjust for a column whose numbers name categories.",
            multiple=True,
        ),
    )


reading = _all(
    _flag("layout", choice("long", "stages", "wide", "profiles"), "How the table is arranged."),
    _flag(
        "sample",
        "COLUMN",
        "The samples' identifiers, or 'file' for the files' names.",
        multiple=True,
    ),
    _flag("filename", "TEXT", "Make columns of the files' names, as in 'run{batch}_{result}'."),
    _flag("variable", "COLUMN", "The variables' names, in a long table."),
    _flag("stage", "COLUMN", "The stages."),
    _flag("value", "COLUMN", "The values, in a long table."),
    _flag("pattern", "TEXT", "How wide headers split, as in 'Machine{stage}_{variable}'."),
    _flag("slices", _COUNT, "Average each sample's readings in this many equal slices."),
    _flag(
        "statistic",
        "NAME",
        "Beside each mean: spread, slope, least, greatest, duration, or all.",
        multiple=True,
    ),
    _flag("time", "COLUMN", "Slice by equal spans of this time, and not by equal runs of lines."),
    _flag(
        "dates", choice("dmy", "mdy", "ymd"), "The order of day, month and year, if it is in doubt."
    ),
    _flag("where", "TEST", "Use only the lines that pass, as in 'CHAMBER>=4'.", multiple=True),
    _flag("route", _COUNT, "Use the samples of one route, if they pass through different stages."),
    _flag(
        "ignore",
        "NAME",
        "Leave out a column, variable or stage; * and ? are wildcards.",
        multiple=True,
    ),
    _flag(
        "keep", "NAME", "Use text, or what looks like a counter, a clock or a total.", multiple=True
    ),
    _flag(
        "missing",
        choice("error", "drop", "impute"),
        "What to do about missing cells. [default: error]",
    ),
    _flag(
        "na", "CODE", "A word or number that means a missing value, such as -9999.", multiple=True
    ),
    _flag("blank", float, "The number that a blank cell stands for, such as 0."),
    _flag(
        "header", bool, "Whether the first line holds names, if that is in doubt.", metavar="yes|no"
    ),
    _flag("encoding", "NAME", "Of a text file, such as cp1251."),
    _flag("sep", "TEXT", "Its separator: one character, 'tab' or 'space'."),
    _flag("decimal", choice(".", ","), "Its decimal mark."),
    _flag(
        "sheet", "NAME", "The sheet of a workbook, or the data frame in an R file.", multiple=True
    ),
    _flag("array", "NAME", "The predictors, in a file of arrays."),
    _flag("sample-axis", int, "That array's axis of samples, from 0."),
    _flag("readings", _COUNT, "Rows for each sample, if that array has them stacked."),
)


def given(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags that were passed."""
    return {name: value for name, value in flags.items() if value not in (None, ())}
