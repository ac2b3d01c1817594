"""The penalised paths, one for each rank, that every criterion starts from."""

import gc
from dataclasses import dataclass, replace
from typing import Any, cast

import jax
import numpy as np

from jaxpmr._internal.trees import stack
from jaxpmr.models.cp import CP, max_rank_of
from jaxpmr.penalized.arguments import penalty_name
from jaxpmr.penalized.options import StaticOptions, TracedOptions
from jaxpmr.penalized.path import compiled_path
from jaxpmr.penalized.results import Path
from jaxpmr.preprocessing.basis_expansion import expanded
from jaxpmr.preprocessing.data import Data
from jaxpmr.preprocessing.padding import FLOAT, prepared
from jaxpmr.preprocessing.samples import Samples


@dataclass(frozen=True)
class PathFitter:
    """Fits a path for each rank, to any samples of one shape."""

    static: StaticOptions
    traced: TracedOptions
    ranks: tuple[int, ...]
    standardize: bool
    pads_modes: bool  #: false if the penalty or the model depends on the size of a mode

    @property
    def model(self) -> CP:
        """The paths' model."""
        return cast(CP, self.static.model)

    def width(self, supports: tuple[np.ndarray, ...], rank: int) -> int:
        """The components of a fit of that rank on this support."""
        sizes = tuple(int(support.sum()) for support in supports)
        return min(self.model.width(sizes, rank), max_rank_of(sizes))

    def prepare(self, samples: Samples, standardize: bool = False) -> Data:
        """The data as the paths take them: padded, and with the mode of any basis.

        With ``standardize`` they are standardised in any case.
        """
        gc.collect(0)  # JAX lets go of earlier copies only at a collection or at its next call
        wide, features = expanded(samples, FLOAT)
        data = prepared(wide, standardize or self.standardize, self.pads_modes)
        return data._replace(features=features)

    def paths(self, data: Data, grids: np.ndarray, shape: tuple[int, ...]) -> Path:
        """Fit a path for each rank, with one compilation. The result has leading axes (rank, lam)."""
        data = jax.device_put(data, may_alias=True)
        each = [self.traced._replace(rank=np.int32(rank)) for rank in self.ranks]
        found = [
            Path(**compiled_path(self.static, data, *pair, None))
            for pair in zip(each, grids, strict=True)
        ]
        paths = stack([replace(path, center=None) for path in found])  # all have the same one
        paths = replace(
            paths,
            penalty=penalty_name(self.traced),
            center=np.broadcast_to(found[0].center[0], (*grids.shape, *found[0].center.shape[1:])),
        )
        return _cropped(paths, shape) if self.pads_modes else paths


def _cropped(paths: Path, shape: tuple[int, ...]) -> Path:
    """Fits without the padding of their modes."""
    cells = (..., *map(slice, shape))

    def masks(each: Any) -> tuple[np.ndarray, ...]:
        return tuple(mask[..., :size] for mask, size in zip(each, shape, strict=True))

    return replace(
        paths,
        coef=paths.coef[cells],
        center=paths.center[cells],
        factors=tuple(f[..., :size, :] for f, size in zip(paths.factors, shape, strict=True)),
        supports=masks(paths.supports),
        forced=masks(paths.forced),
    )
