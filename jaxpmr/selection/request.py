"""What the two ways to a selection share: the request, and how a result is put together."""

from typing import Any, NamedTuple

import numpy as np

from jaxpmr.bayes.budget import Effort
from jaxpmr.bayes.sampler.bound_prior import BoundPrior
from jaxpmr.penalized.results import Fit, Path, retyped
from jaxpmr.preprocessing.samples import Samples
from jaxpmr.preprocessing.training import labelled
from jaxpmr.results.cautions import warn_unconverged
from jaxpmr.results.remarks import Remarks
from jaxpmr.selection.cross_validation import CrossValidation
from jaxpmr.selection.folds import Fold
from jaxpmr.selection.path_fitter import PathFitter
from jaxpmr.selection.results import Selection
from jaxpmr.solvers.loop import Status


class Choice(NamedTuple):
    """What ``select`` was asked to do."""

    criterion: str
    fitter: PathFitter
    grids: np.ndarray  #: (rank, lam)
    folds: list[Fold]  #: empty unless the paths are to be cross-validated
    rule: str
    relax: bool
    prior: BoundPrior
    effort: Effort


def selection_of(
    fit: Fit,
    samples: Samples,
    choice: Choice,
    weighed: Any,
    remarks: Remarks,
    **more: Any,
) -> Selection:
    """``fit`` as a Selection. ``weighed`` is the posterior that gives its probabilities, if any."""
    fields = {
        "criterion": choice.criterion,
        "probabilities": weighed and weighed.probabilities,
        "signal_probability": weighed and weighed.signal_probability,
        "dispersion": weighed and weighed.draws.dispersion.mean(),
        **dict.fromkeys(["paths", "scores", "cv"]),
        "remarks": remarks,
    }
    return labelled(retyped(fit, Selection, **fields | more), samples)


def report_failures(paths: Path, cv: CrossValidation | None) -> None:
    """Warn if some of the fits on the paths did not converge, and raise if none could."""
    if (paths.status == Status.NON_FINITE).all():
        raise FloatingPointError(f"Every fit {Status.NON_FINITE.message}.")
    status = np.concatenate([paths.status.ravel(), [] if cv is None else cv.status.ravel()])
    message = (
        f"{np.count_nonzero(status)} of {status.size} fits did not converge; one "
        f"{Status(int(status.max())).message}. See .paths.status"
        + ("." if cv is None else " and .cv.status.")
    )
    if status.any():
        warn_unconverged(message)
