"""The options of a compiled fit, split into those that fix its code and those that are traced."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxpmr._internal.pickling import pickled_by_name
from jaxpmr.models.base import Model
from jaxpmr.penalties.base import Penalty
from jaxpmr.solvers.auto import Auto
from jaxpmr.solvers.loop import Solver


@pickled_by_name
class Start(NamedTuple):
    """A starting point of your own for ``init=``, in the units of X. A ``Fit`` serves as one too."""

    factors: tuple[Any, ...]
    intercept: Any = None
    covariate_coef: Any = None


class CoefStart(NamedTuple):
    """A starting point that is a whole coefficient, in the units of X."""

    coef: Any
    intercept: Any = None
    covariate_coef: Any = None


@dataclass(frozen=True)
class StaticOptions:
    """The choices that fix shapes and code, and so need a compilation of their own."""

    model: Model
    max_rank: Any  #: a number; for Tucker, one for each mode
    solver: Solver = Auto()  # noqa: RUF009 (it is frozen)
    init: str = "auto"
    n_starts: int = 1
    history: int = 0
    symmetric: bool = False  #: X is a network, so only the symmetric part of the coefficient counts


class TracedOptions(NamedTuple):
    """The choices that are pytree leaves, so that new values reuse a compilation."""

    penalties: tuple[Penalty, ...]
    rank: Any
    start: Start | CoefStart | None
    key: Any
    tol: Any
    max_iter: Any
    start_rank: Any = None  #: if the start is an earlier fit
    joint: Penalty | None = None  #: on all factors together

    @property
    def all_penalties(self) -> tuple[Penalty, ...]:
        """Each mode's, and then any on all factors together."""
        return self.penalties if self.joint is None else (*self.penalties, self.joint)
