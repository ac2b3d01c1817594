"""The commands and their flags."""

import json
import shlex
import sys
from pathlib import Path
from typing import Any

import click

import jaxpmr as pmr
from jaxpmr._internal.basics import require
from jaxpmr._internal.files import write_atomically
from jaxpmr.cli import flags
from jaxpmr.cli.messages import tell
from jaxpmr.cli.outputs import check_outputs


def _use_cache(no_cache: bool) -> None:
    """Keep compiled programs for the next run, unless the flag or JAXPMR_CACHE says otherwise."""
    if not no_cache:
        from jaxpmr.cache import enable_cache

        enable_cache()


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(pmr.__version__)
def cli() -> None:
    """Find which process variables, and which stages, go with an outcome."""


@cli.command()
@flags.no_cache
def demo(no_cache: bool) -> None:
    """Name the crucial variables and time slices of a real industrial dryer."""
    _use_cache(no_cache)
    from jaxpmr.cli.demo import show

    show()


@cli.command()
@flags.files
@flags.response(required=False)
@flags.family
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with a digest of the values.")
@flags.reading
def inspect(files: tuple[Path, ...], family: str | None, as_json: bool, **reading: Any) -> None:
    """Show how FILE would be read: the names on each axis, the response, gaps, and what is left out."""
    from jaxpmr.cli.inspection import as_text, inspected
    from jaxpmr.tables.options import Options

    found = inspected(files, Options(**flags.given(reading)), family)
    print(json.dumps(found, indent=2) if as_json else as_text(found))


@cli.command()
@flags.files
@flags.response(required=True)
@flags.family
@click.option(
    "--criterion",
    type=flags.choice("evidence", "aic", "bic", "ebic", "cv"),
    default="evidence",
    show_default=True,
)
@click.option(
    "--basis",
    type=flags.choice("shapes", "polynomial", "hinges", "linear"),
    help="The curves to weigh beside straight lines. [default: shapes; linear with other criteria]",
)
@click.option(
    "--stability", is_flag=True, help="Also select on 100 subsamples, and give the rates."
)
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
@click.option("--report", type=flags.OUTPUT, help="Write a self-contained HTML report.")
@click.option("--save", type=flags.OUTPUT, help="Save the model for 'jaxpmr predict'.")
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    help="For the sampler, the folds and the subsamples.",
)
@click.option(
    "--precision",
    type=click.FloatRange(0, 0.5, min_open=True),
    help="The Monte Carlo error at which to stop; larger is quicker. [default: 0.03]",
)
@flags.no_cache
@flags.reading
def select(
    files: tuple[Path, ...],
    family: str | None,
    criterion: str,
    basis: str | None,
    stability: bool,
    as_json: bool,
    report: Path | None,
    save: Path | None,
    seed: int | None,
    precision: float | None,
    no_cache: bool,
    **reading: Any,
) -> None:
    """Find the crucial variables and stages in FILE, in several files, or in a folder of them.

    FILE is CSV, TSV, xlsx, xls, ods, Parquet, rds, rda, npz, mat or HDF5. The layout and the family
    are inferred where they are unambiguous; otherwise the error names the flag to pass.
    """
    check_outputs([*files, reading["responses"]], report=report, save=save)
    if report:
        require("jinja2", "cli"), require("matplotlib", "cli")
    from jaxpmr.tables.options import Options
    from jaxpmr.tables.read import read_with

    table, response = read_with(files, Options(**flags.given(reading))), reading["response"]
    _use_cache(no_cache)
    from jaxpmr.cli.analysis import analyses

    source = files[0].resolve().name + f" and {len(files) - 1} more" * (len(files) > 1)
    # On a screen the summary itself shows the cautions, and need not be echoed.
    warn = as_json or not sys.stdout.isatty()
    settings = flags.given(
        {"criterion": criterion, "basis": basis, "key": seed, "precision": precision}
    )
    resamplings = ["stability"] * stability + ["skill"] * bool(report)
    steps, said = analyses(table, source, response, family, settings, resamplings, warn), []
    unsaved = None
    for step, analysis in enumerate(steps):
        if report or (step == len(resamplings) and not as_json):
            news = [text for text in analysis.paragraphs() if text not in said]
            print(*news, sep="\n", file=sys.stderr if as_json else sys.stdout, flush=True)
            said += news
        if save and not step:
            from jaxpmr.cli.scoring import notes_of

            try:
                pmr.save(analysis.selection, save, notes=notes_of(analysis.table, response))
                tell(f"Saved the model to {save}.")
            except OSError as error:  # a full disk must not cost the findings too
                unsaved = error
    if as_json:
        print(json.dumps(analysis.as_dict(), indent=2), flush=True)
    if report:
        from jaxpmr.cli.report import render

        command = shlex.join(["jaxpmr", *click.get_current_context().obj])
        write_atomically(report, render(analysis, command).encode())
        tell(f"Wrote the report to {report}.")
    if unsaved:
        raise unsaved


@cli.command()
@click.argument("model", type=flags.INPUT)
@flags.files
@click.option(
    "--level",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    help="The probability that an outcome falls in its interval. [default: 0.9]",
)
@click.option("--responses", type=flags.INPUT, help="A second table, if it holds the covariates.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of CSV.")
@click.option("--output", type=flags.OUTPUT, help="Write to a file in place of standard output.")
@flags.no_cache
@flags.reading
def predict(
    model: Path,
    files: tuple[Path, ...],
    level: float | None,
    as_json: bool,
    output: Path | None,
    no_cache: bool,
    **reading: Any,
) -> None:
    """Apply a saved MODEL to the samples in FILE, whose variables and stages are matched by name."""
    check_outputs([model, *files, reading["responses"]], output=output)
    _use_cache(no_cache)
    from jaxpmr.cli.scoring import as_csv, score

    columns = score(model, files, level, flags.given(reading))
    text = json.dumps(columns, indent=2) + "\n" if as_json else as_csv(columns)
    if output:
        write_atomically(output, text.encode())
    else:
        sys.stdout.write(text)
