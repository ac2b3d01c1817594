"""What the checks of a penalty and of a family share."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np


class CheckError(ValueError):
    """A penalty or a family does not do what the solvers rely on."""


def traced(
    name: str, function: Callable[..., Any], shape: tuple[int, ...], hint: str, *args: Any
) -> Any:
    """Compile ``function`` as a solver would, and check the shape of its result."""
    try:
        found = np.shape(jax.eval_shape(function, *args))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise CheckError(
            f"{name} cannot be compiled ({type(error).__name__}). Use jax.numpy and jnp.where in "
            "place of NumPy, Python's if, and boolean indexing."
        ) from error
    except (TypeError, ValueError, IndexError, NotImplementedError) as error:
        raise CheckError(f"{name} failed: {error}. {hint}") from error
    if found != shape:
        raise CheckError(f"{name} returns shape {found}, where {shape} is needed. {hint}")
    return jax.jit(function)
