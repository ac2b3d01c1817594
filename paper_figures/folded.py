"""MCP and SCAD beside the adaptive group lasso on Jeong and Fang's design, each tuned by BIC."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

import jaxpmr as pmr
from paper_figures.jeong_fang import batch
from paper_figures.run import Run

PENALTIES = ["adaptive_group_lasso", "group_mcp", "group_scad"]


@functools.partial(jax.jit, static_argnums=0)
def _accuracies(penalty: str, data: pmr.studies.Simulation) -> jax.Array:
    def once(data: pmr.studies.Simulation) -> jax.Array:
        def path(rank: jax.Array) -> pmr.Path:
            return pmr.path(data.X, data.y, "bernoulli", rank=rank, max_rank=3, penalty=penalty)

        paths = jax.vmap(path)(jnp.arange(1, 4))
        best = paths[jnp.unravel_index(paths.bic.argmin(), paths.bic.shape)]
        return pmr.studies.accuracy(best, data).accuracy

    return jax.lax.map(once, data)


def build(run: Run) -> None:
    lines = []
    for response, n in itertools.product(["mean", "draw"], run.either([100, 200, 500], [100])):
        data = batch(run.either(100, 2), n=n, response=response)
        for penalty in run.either(PENALTIES, PENALTIES[1:2]):
            found = np.asarray(_accuracies(penalty, data))
            scores = {"accuracy": found.mean(), "se": found.std(ddof=1) / len(found) ** 0.5}
            lines.append({"response": response, "n": n, "penalty": penalty, **scores})
    run.table("folded", lines)
