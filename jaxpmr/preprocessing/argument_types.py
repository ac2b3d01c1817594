"""The types of the public calls' arguments, for annotations."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from jax import Array
from numpy.typing import ArrayLike

from jaxpmr.bases import Basis

#: (samples, rows, columns, ...): an array, a ``DataArray``, a ``Table``, or a DataFrame for each sample.
Predictors: TypeAlias = ArrayLike
#: A value or a row of values for each sample, such as an array, a list or a Series.
PerSample: TypeAlias = ArrayLike
#: (samples, covariates), or named columns. Those that hold text are categories.
Covariates: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
#: One rank, which may be traced; for the Tucker model, one for each mode.
Rank: TypeAlias = int | Sequence[int] | Array
#: A JAX key, or a seed.
Key: TypeAlias = int | Array
#: A built-in basis's name, a :class:`Basis`, or a function from a value to its features.
BasisLike: TypeAlias = str | Basis | Callable[..., Any]
