"""Penalised fits, as points for chains to start from."""

import numpy as np

from jaxpmr._internal.trees import stack
from jaxpmr.bayes.sampler.bound_prior import BoundPrior
from jaxpmr.bayes.sampler.starts import Guess
from jaxpmr.families import Family
from jaxpmr.models.cp import unsymmetrised_factors
from jaxpmr.penalized.results import Fit
from jaxpmr.preprocessing.data import Data, active_modes


def parameters_of(family: Family) -> np.ndarray:
    """The learnt parameters, unconstrained."""
    return np.asarray(family.unconstrained()) if family.constraints else np.zeros(0)


def guess_from(fits: list[Fit], data: Data, prior: BoundPrior) -> Guess:
    """Fits in the user's units, for these standardised data."""
    scaling, covariates, guesses = data.scaling, data.covariate_scaling, []
    for fit in fits:
        outputs, factors = fit.family.n_outputs, []
        given = unsymmetrised_factors(fit.factors) if prior.symmetric else fit.factors
        for mode in active_modes(scaling.live.shape)[: len(prior.expected)]:
            own, scale = given[mode], scaling.scales[mode]
            own = own.reshape(outputs, *own.shape[-2:])
            factors.append(
                np.pad(own, [(0, 0), (0, len(scale) - own.shape[1]), (0, 0)]) * scale[:, None]
            )
        slopes = fit.covariate_coef.reshape(outputs, -1)
        center = scaling.center[*map(slice, fit.center.shape)]
        level = (
            fit.intercept
            + fit.coef.reshape(outputs, -1) @ center.ravel()
            + slopes @ covariates.center
        )
        family = fit.family
        if family.thresholds is not None and not family.intercept:
            family = family.with_params(
                **{family.thresholds: family.params[family.thresholds] - level}
            )
        parameters = parameters_of(family)
        guesses.append(
            Guess(tuple(factors), np.c_[level, slopes * covariates.scales[0]], parameters)
        )
    return stack(guesses)
