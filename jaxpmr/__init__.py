"""Find the rows and columns of a matrix predictor that matter: ``g(E y) = b + <U V', X>``.

Names are imported on first use, so that the command line can answer without loading JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxpmr.support.moved import keep_old_names
from jaxpmr.support.version import __version__

keep_old_names()

if TYPE_CHECKING:
    from jaxpmr import bases, datasets, families, penalties, solvers, studies
    from jaxpmr.bases import Basis
    from jaxpmr.bayes.posterior import posterior
    from jaxpmr.bayes.results import Posterior
    from jaxpmr.cache import enable_cache
    from jaxpmr.checks import CheckError, check_family, check_penalty
    from jaxpmr.families import Family
    from jaxpmr.findings.explain import Explanation, explain
    from jaxpmr.fitting.fit import fit
    from jaxpmr.fitting.path import path
    from jaxpmr.fitting.problem import Problem, make_problem, solve
    from jaxpmr.fitting.results import Fit, Path, Start
    from jaxpmr.models.problem import Params
    from jaxpmr.penalties.base import Penalty
    from jaxpmr.reduced_rank_regression.fit import reduced_rank, reduced_rank_path
    from jaxpmr.reduced_rank_regression.results import ReducedRankFit
    from jaxpmr.reduced_rank_regression.select import reduced_rank_select
    from jaxpmr.reporting.cautions import CautionWarning, ConvergenceWarning
    from jaxpmr.sampler.prior import Prior
    from jaxpmr.selection.results import Selection
    from jaxpmr.selection.select import select
    from jaxpmr.selection.skill import Skill, cross_validate
    from jaxpmr.selection.stability import Stability, stability
    from jaxpmr.solvers.driver import Solution, Status
    from jaxpmr.storage import load, load_notes, save
    from jaxpmr.sweeping.results import Sweep
    from jaxpmr.sweeping.sweep import sweep

_HOMES = {
    "bases": ["Basis"],
    "bayes.posterior": ["posterior"],
    "bayes.results": ["Posterior"],
    "cache": ["enable_cache"],
    "checks": ["CheckError", "check_family", "check_penalty"],
    "families": ["Family"],
    "findings.explain": ["Explanation", "explain"],
    "reporting.cautions": ["CautionWarning", "ConvergenceWarning"],
    "fitting.fit": ["fit"],
    "fitting.path": ["path"],
    "fitting.problem": ["Problem", "make_problem", "solve"],
    "models.problem": ["Params"],
    "fitting.results": ["Fit", "Path", "Start"],
    "reduced_rank_regression.fit": ["reduced_rank", "reduced_rank_path"],
    "reduced_rank_regression.results": ["ReducedRankFit"],
    "reduced_rank_regression.select": ["reduced_rank_select"],
    "penalties.base": ["Penalty"],
    "sampler.prior": ["Prior"],
    "selection.results": ["Selection"],
    "selection.select": ["select"],
    "selection.skill": ["Skill", "cross_validate"],
    "selection.stability": ["Stability", "stability"],
    "solvers.driver": ["Solution", "Status"],
    "storage": ["load", "load_notes", "save"],
    "sweeping.results": ["Sweep"],
    "sweeping.sweep": ["sweep"],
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
