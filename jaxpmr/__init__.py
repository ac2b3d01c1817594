"""Find the rows and columns of a matrix predictor that matter: ``g(E y) = b + <U V', X>``.

Names are imported on first use, so that the command line can answer without loading JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxpmr._internal.version import __version__

if TYPE_CHECKING:
    from jaxpmr import bases, datasets, families, penalties, solvers, studies
    from jaxpmr.bases import Basis
    from jaxpmr.bayes.posterior import posterior
    from jaxpmr.bayes.results import Posterior
    from jaxpmr.bayes.sampler.prior import Prior
    from jaxpmr.cache import enable_cache
    from jaxpmr.checks import CheckError, check_family, check_penalty
    from jaxpmr.families import Family
    from jaxpmr.models.problem import Params
    from jaxpmr.penalized.fit import fit
    from jaxpmr.penalized.path import path
    from jaxpmr.penalized.problem import Problem, make_problem, solve
    from jaxpmr.penalized.reduced_rank.fit import reduced_rank, reduced_rank_path
    from jaxpmr.penalized.reduced_rank.results import ReducedRankFit
    from jaxpmr.penalized.results import Fit, Path, Start
    from jaxpmr.penalties.base import Penalty
    from jaxpmr.reports.explain import Explanation, explain
    from jaxpmr.results.cautions import CautionWarning, ConvergenceWarning
    from jaxpmr.selection.reduced_rank.select import reduced_rank_select
    from jaxpmr.selection.results import Selection
    from jaxpmr.selection.select import select
    from jaxpmr.selection.skill import Skill, cross_validate
    from jaxpmr.selection.stability import Stability, stability
    from jaxpmr.solvers.loop import Solution, Status
    from jaxpmr.storage import load, load_notes, old_pickles, save
    from jaxpmr.studies.sweeps.results import Sweep
    from jaxpmr.studies.sweeps.sweep import sweep

_HOMES = {
    "bases": ["Basis"],
    "bayes.posterior": ["posterior"],
    "bayes.results": ["Posterior"],
    "cache": ["enable_cache"],
    "checks": ["CheckError", "check_family", "check_penalty"],
    "families": ["Family"],
    "reports.explain": ["Explanation", "explain"],
    "results.cautions": ["CautionWarning", "ConvergenceWarning"],
    "penalized.fit": ["fit"],
    "penalized.path": ["path"],
    "penalized.problem": ["Problem", "make_problem", "solve"],
    "models.problem": ["Params"],
    "penalized.results": ["Fit", "Path", "Start"],
    "penalized.reduced_rank.fit": ["reduced_rank", "reduced_rank_path"],
    "penalized.reduced_rank.results": ["ReducedRankFit"],
    "selection.reduced_rank.select": ["reduced_rank_select"],
    "penalties.base": ["Penalty"],
    "bayes.sampler.prior": ["Prior"],
    "selection.results": ["Selection"],
    "selection.select": ["select"],
    "selection.skill": ["Skill", "cross_validate"],
    "selection.stability": ["Stability", "stability"],
    "solvers.loop": ["Solution", "Status"],
    "storage": ["load", "load_notes", "old_pickles", "save"],
    "studies.sweeps.results": ["Sweep"],
    "studies.sweeps.sweep": ["sweep"],
}
_MODULES = ["bases", "datasets", "families", "penalties", "solvers", "studies"]
_MODULES_OF_EXTRAS = ["plot", "sklearn", "tables"]

__all__ = [*_MODULES, *(name for names in _HOMES.values() for name in names)]


def __getattr__(name: str) -> Any:
    if name in _MODULES + _MODULES_OF_EXTRAS:
        return importlib.import_module(f"jaxpmr.{name}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"jaxpmr.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'jaxpmr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
