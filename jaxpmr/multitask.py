"""The former name of :mod:`jaxpmr.reduced_rank_regression`, kept so that old imports work."""

import sys

from jaxpmr.reduced_rank_regression import fit, results, select

sys.modules[f"{__name__}.fit"] = fit
sys.modules[f"{__name__}.results"] = results
sys.modules[f"{__name__}.select"] = select
