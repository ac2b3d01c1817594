"""The commands and their flags."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import jaxpmr as pmr
from jaxpmr._support import require, write_atomically
from jaxpmr.cli import tell

_INPUT = click.Path(exists=True, dir_okay=False, path_type=Path)
_OUTPUT = click.Path(dir_okay=False, writable=True, path_type=Path)
_COUNT = click.IntRange(min=1)


def _choice(*names: str) -> click.Choice:
    return click.Choice(names, case_sensitive=False)


_FILE_FLAGS = [
    click.option(
        "--layout",
        type=_choice("long", "stages", "wide", "profiles"),
        help="How the table is arranged.",
    ),
    click.option("--sample", metavar="COLUMN", help="The samples' identifiers."),
    click.option("--variable", metavar="COLUMN", help="The variables' names, in a long table."),
    click.option("--stage", metavar="COLUMN", help="The stages."),
    click.option("--value", metavar="COLUMN", help="The values, in a long table."),
    click.option("--pattern", help="How wide headers split, as in 'Machine{stage}_{variable}'."),
    click.option(
        "--slices", type=_COUNT, help="Average each sample's readings in this many equal slices."
    ),
    click.option(
        "--time", metavar="COLUMN", help="The times to slice by; otherwise the order of the lines."
    ),
    click.option(
        "--ignore", metavar="COLUMN", multiple=True, help="Leave a column out. May be repeated."
    ),
    click.option(
        "--missing",
        type=_choice("error", "drop", "impute"),
        help="What to do about missing cells. [default: error]",
    ),
    click.option("--encoding", help="Of a text file, such as cp1251."),
    click.option("--sep", help="Its separator: one character, or 'tab'."),
    click.option("--decimal", type=_choice(".", ","), help="Its decimal mark."),
    click.option("--sheet", help="The sheet of a workbook."),
    click.option("--array", metavar="NAME", help="The predictors, in an npz or mat file."),
    click.option("--sample-axis", type=int, help="That array's axis of samples, from 0."),
    click.option(
        "--readings", type=_COUNT, help="Rows for each sample, if that array has them stacked."
    ),
]


def _file_flags(command: Callable[..., None]) -> Callable[..., None]:
    for flag in reversed(_FILE_FLAGS):
        command = flag(command)
    return command


def _given(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value not in (None, ())}


def _check_outputs(outputs: list[Path | None], inputs: list[Path | None]) -> None:
    """Find out now, not after the work, that a result cannot be written or would replace an input."""
    taken = [path.resolve() for path in inputs if path]
    for path in filter(None, outputs):
        if not path.resolve().parent.is_dir():
            raise click.UsageError(f"The folder of {path} does not exist.")
        if path.resolve() in taken:
            raise click.UsageError(f"{path} is used twice; writing it would destroy the other use.")
        taken.append(path.resolve())


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(pmr.__version__)
def cli() -> None:
    """Find which process variables, and which stages, go with an outcome."""


@cli.command()
def demo() -> None:
    """Name the crucial variables and time slices of a real industrial dryer."""
    dryer = pmr.datasets.load_dryer()
    n, variables, slices = dryer.X.shape
    print(
        f"An industrial dryer: {n} batches, {int(dryer.y.sum())} abnormal; {variables} variables x "
        f"{slices} time slices"
    )
    tell("Compiling and selecting...")
    print(
        pmr.select(
            dryer.X, dryer.y, "bernoulli", row_names=dryer.row_names, col_names=dryer.col_names
        )
    )
    print(pmr.cross_validate(dryer.X, dryer.y, "bernoulli"))


@cli.command()
@click.argument("file", type=_INPUT)
@click.option(
    "--response",
    required=True,
    metavar="NAME",
    help="The outcome's column or array; Y:2 is column 2 of the array Y.",
)
@click.option(
    "--responses", type=_INPUT, help="A second table that holds it, joined by identifier."
)
@click.option(
    "--family", metavar="NAME", help="gaussian, bernoulli, poisson, gamma, multinomial and others."
)
@click.option(
    "--criterion",
    type=_choice("evidence", "aic", "bic", "ebic", "cv"),
    default="evidence",
    show_default=True,
)
@click.option(
    "--stability", is_flag=True, help="Also select on 100 subsamples, and give the rates."
)
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
@click.option("--report", type=_OUTPUT, help="Write a self-contained HTML report.")
@click.option("--save", type=_OUTPUT, help="Save the model for 'jaxpmr predict'.")
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    default=0,
    help="For the search, the folds and the subsamples.",
)
@_file_flags
def select(
    file: Path,
    response: str,
    family: str | None,
    criterion: str,
    stability: bool,
    as_json: bool,
    report: Path | None,
    save: Path | None,
    seed: int,
    **flags: Any,
) -> None:
    """Find the crucial variables and stages in FILE.

    FILE is CSV, TSV, xlsx, Parquet, npz or mat. The layout and the family are inferred where they
    are unambiguous; otherwise the error names the flag to pass.
    """
    _check_outputs([report, save], [file, flags["responses"]])
    if report:
        require("jinja2", "cli"), require("matplotlib", "cli")
    table = pmr.tables.read(file, response, **_given(flags))
    from jaxpmr.cli.analysis import analyse

    analysis = analyse(
        table, file.name, response, family, criterion, seed, stability, validate=report is not None
    )
    print(json.dumps(analysis.as_dict(), indent=2) if as_json else analysis.as_text(), flush=True)
    if save:
        notes = {"response": response, "classes": analysis.table.classes, "options": table.options}
        pmr.save(analysis.selection, save, notes=notes)
        tell(f"Saved the model to {save}.")
    if report:
        from jaxpmr.cli.report import render

        write_atomically(report, render(analysis).encode())
        tell(f"Wrote the report to {report}.")


@cli.command()
@click.argument("model", type=_INPUT)
@click.argument("file", type=_INPUT)
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of CSV.")
@click.option("--output", type=_OUTPUT, help="Write to a file in place of standard output.")
@_file_flags
def predict(model: Path, file: Path, as_json: bool, output: Path | None, **flags: Any) -> None:
    """Apply a saved MODEL to the samples in FILE, whose variables and stages are matched by name."""
    _check_outputs([output], [model, file])
    from jaxpmr.cli.scoring import as_csv, score

    columns = score(model, file, _given(flags))
    text = json.dumps(columns, indent=2) + "\n" if as_json else as_csv(columns)
    if output:
        write_atomically(output, text.encode())
    else:
        sys.stdout.write(text)
