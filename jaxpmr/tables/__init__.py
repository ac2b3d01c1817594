"""Labelled arrays from DataFrames, blocks and the files that plants export. Needs the ``tables`` extra."""

from jaxpmr._internal.basics import require

for _module in ("pandas", "pyarrow"):
    require(_module, "tables")

from jaxpmr.tables.blocks import combine  # noqa: E402
from jaxpmr.tables.read import read  # noqa: E402
from jaxpmr.tables.table import Table, TableError, TableWarning  # noqa: E402

__all__ = ["Table", "TableError", "TableWarning", "combine", "read"]
