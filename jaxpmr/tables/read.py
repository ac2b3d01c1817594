"""The one way in."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpmr.tables.arranging.missing import aligned, completed
from jaxpmr.tables.contents import contents_of
from jaxpmr.tables.options import Options
from jaxpmr.tables.table import Log, Table, TableError, issued


def read(
    source: Any,
    response: str | None = None,
    *,
    responses: Any = None,
    layout: str | None = None,
    sample: str | Sequence[str] | None = None,
    variable: str | None = None,
    stage: str | None = None,
    value: str | None = None,
    pattern: str | None = None,
    slices: int | None = None,
    time: str | None = None,
    dates: str | None = None,
    where: str | Sequence[str] = (),
    route: int | None = None,
    ignore: str | Sequence[str] = (),
    keep: str | Sequence[str] = (),
    group: str | None = None,
    order: str | None = None,
    covariate: str | Sequence[str] = (),
    categorical: str | Sequence[str] = (),
    missing: str = "error",
    na: str | float | Sequence[str | float] = (),
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    sheet: str | Sequence[str] | None = None,
    responses_sheet: str | None = None,
    array: str | None = None,
    sample_axis: int | None = None,
    readings: int | None = None,
    like: Any = None,
    statistic: str | Sequence[str] = (),
    last: bool = False,
    event: str | None = None,
    filename: str | None = None,
    blank: float | None = None,
    header: bool | None = None,
) -> Table:
    """Read samples of variables by stages. What is left out is inferred, or asked for by name.

    Each keyword is also a flag of ``jaxpmr select``, and errors name the flag. What gives reason
    to doubt the data is in ``Table.warnings``, and is issued as a ``TableWarning``.

    Args:
        source: A DataFrame; the path of a text, workbook, Parquet, R, npz, mat or HDF5 file; or
            several tables, as a list of paths or a folder.
        response: The response's column or array; ``"Y:2"`` is the second column of the array Y.
        responses: A second table that holds the response, joined by the samples' identifiers.
        layout: ``"long"``, ``"stages"``, ``"wide"`` or ``"profiles"``.
        sample: The column of the samples' identifiers, or several that make a key together.
            ``"file"`` is the name of the file.
        variable: The column of the variables' names, in a long table.
        stage: The column of the stages.
        value: The column of the values, in a long table.
        pattern: How a wide table's headers split, as in ``"Machine{stage}_{variable}"``; or a
            regular expression with those two named groups. ``"{variable}"`` alone reads a flat table.
        slices: Cut each sample's readings into this many equal slices, and average within them.
        time: The column of times to slice by. Without it, slices are equal runs of lines.
        dates: ``"dmy"``, ``"mdy"`` or ``"ymd"``, where the file leaves it in doubt.
        where: Comparisons that a line must meet, as in ``"CHAMBER>=4"``.
        route: Which route's samples to use, from 1, if samples pass through different stages.
        ignore: Columns, variables or stages to leave out. ``*`` and ``?`` are wildcards.
        keep: Columns or labels to use although they look like counters, clocks or totals. Each
            label of a text column becomes a variable of 0 and 1.
        group: The column of each sample's lot, for ``Table.groups``.
        order: The column of each sample's time, for ``Table.order``.
        covariate: Columns to adjust for, for ``Table.covariates``. Text gives categories.
        categorical: The same, for columns whose numbers name categories.
        missing: For missing cells: ``"error"``, ``"drop"`` their samples, or ``"impute"`` them.
        na: Further words or numbers that mean a missing value, such as -9999.
        encoding: Of a text file.
        sep: Its separator.
        decimal: Its decimal mark.
        sheet: Of a workbook; or the data frame, in an R file. Several, or a name with ``*``, are
            joined as files are.
        responses_sheet: The sheet that holds the response, if several have its column.
        array: The predictors' name in a file of arrays.
        sample_axis: That array's axis of samples, from 0.
        readings: The rows for each sample, if that array has the samples stacked.
        like: A model with names. Its variables and stages are picked out by name, in its order.
            Those that carry no weight may be absent, and take their training means.
        statistic: What to keep of each slice or stage besides its mean: ``"spread"``, ``"slope"``,
            ``"least"``, ``"greatest"``, ``"duration"``, or ``"all"``.
        last: The response is each sample's last reading of the variable ``response``.
        event: The column that says whether the response, a time, ended in an event; or
            ``"status=2"``, to say which value means that.
        filename: Makes columns of the files' names, as in ``"run{batch}_{result}"``.
        blank: The number that a blank cell stands for, such as 0.
        header: Whether the first line of a text file or a sheet holds names, if that is in doubt.
    """
    keywords = {name: given for name, given in locals().items() if name != "source"}
    return issued(read_with(source, Options(**keywords)))


def read_with(source: Any, options: Options) -> Table:
    """As :func:`read`, without issuing the warnings."""
    log = Log()
    grid, response, sides, used, left_out = contents_of(source, options, log)
    if options.like is not None:
        grid = aligned(grid, options.like, log)
    lacking = {} if response is None else {"response": np.isnan(response.y)}
    table, kept = completed(grid, response, lacking | sides.lacking, sides.excluded, options, log)
    if sides.event is not None and table.y is not None:
        if table.classes:
            raise TableError(
                f"With --event the response is a time, but {options.response!r} is text."
            )
        table = replace(table, y=np.c_[table.y, sides.event[kept]])
    return replace(
        table,
        notes=tuple(log.notes),
        warnings=tuple(log.warnings),
        left_out=tuple(left_out),
        options=used
        | options.given("dates", "na", "keep", "statistic", "blank")
        | sides.as_options(),
        **sides.fields(kept, table.sample_names),
    )
