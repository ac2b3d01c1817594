"""Penalties on a factor, each a ``value`` and a ``prox``. Pass one, or one for each mode."""

from jaxpmr.penalties.base import Penalty as Penalty
from jaxpmr.penalties.base import as_penalty as as_penalty
from jaxpmr.penalties.base import per_class, row_norms, soft_threshold
from jaxpmr.penalties.coefficient import nuclear, rows_and_columns
from jaxpmr.penalties.composed import composed
from jaxpmr.penalties.entries import bounds, elastic_net, lasso, nonnegative, ridge, unpenalised
from jaxpmr.penalties.fused import fused
from jaxpmr.penalties.groups import group_lasso, group_mcp, group_scad, row_groups, sparse_group
from jaxpmr.penalties.limits import l0, top_groups
from jaxpmr.penalties.names import BUILT_IN
from jaxpmr.penalties.slope import slope
from jaxpmr.penalties.smoothness import graph_smooth, smooth

__all__ = [
    "bounds",
    "composed",
    "elastic_net",
    "fused",
    "graph_smooth",
    "group_lasso",
    "group_mcp",
    "group_scad",
    "l0",
    "lasso",
    "nonnegative",
    "nuclear",
    "per_class",
    "ridge",
    "row_groups",
    "row_norms",
    "rows_and_columns",
    "slope",
    "smooth",
    "soft_threshold",
    "sparse_group",
    "top_groups",
]

BUILT_IN |= {
    "adaptive_group_lasso": group_lasso,
    "group_lasso": lambda: group_lasso(weights=None),
    "sparse_group": sparse_group,
    "group_mcp": group_mcp,
    "group_scad": group_scad,
    "lasso": lasso,
    "ridge": ridge,
    "elastic_net": elastic_net,
    "nonnegative": nonnegative,
    "fused": fused,
    "smooth": smooth,
    "slope": slope,
    "nuclear": nuclear,
    "rows_and_columns": rows_and_columns,
    "none": unpenalised,
}
