"""What users of a release have stored. Run with that release, this writes the fixtures of it.

cd CHECKOUT_OF_THE_RELEASE && PYTHONPATH=. python PATH/tests/released.py COMMIT
"""

import gzip
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np

import jaxpmr as pmr

FIXTURES = Path(__file__).parent / "fixtures"
draws = np.random.default_rng(0)
X = draws.normal(size=(64, 3, 2))
y = 2 * X[:, 1, 0] + 0.5 * draws.normal(size=64)
FLAT = X.reshape(64, -1)
WILD = np.where(np.arange(X.size).reshape(X.shape) == 47, -9999, X)  # at sample 7
SCALE = 3.0


def scaled(x, name):
    return {"product": SCALE * x, "label": f"{name}{x}", "draw": np.random.rand()}


def selected(wild):
    return pmr.select(WILD if wild else X, y, ranks=1, n_lams=4, precision=0.5)


def named(family, penalty, settings):
    return f"{family.name}, {penalty.name}, {settings['k']}"


def sweeps():
    """The function and the grid of each checkpoint."""
    objects = {
        "family": [pmr.families.gaussian(), pmr.families.student_t()],
        "penalty": [pmr.penalties.lasso(), pmr.penalties.group_lasso()],
        "settings": [{"k": 1}, {"k": 2}],
    }
    return {
        "parts": (named, objects),
        "numbers": (scaled, {"x": [1, 2, 3], "name": ["a", "b"]}),
        "selections": (selected, {"wild": [0, 1]}),
    }


def predicted(model):
    """By a result or an estimator, from X in the shape that it takes."""
    is_flat = isinstance(model, pmr.ReducedRankFit) or hasattr(model, "n_features_in_")
    return np.asarray(model.predict(FLAT[:5] if is_flat else X[:5])).tolist()


def penalised(lam):
    return pmr.fit(X, y, lam=lam), pmr.path(X, y, n_lams=3)


def holding_our_objects():
    """A cell whose hash depends on where our functions and classes are defined."""
    fit, solver, prior = pmr.fit, pmr.solvers.Accelerated(), pmr.Prior()
    held = [getattr(pmr, name) for name in ("select", "posterior", "reduced_rank", "Fit", "sweep")]
    held += [pmr.studies.simulate, pmr.cross_validate, pmr.load(FIXTURES / "selection-v2.pmr")]

    def cell(lam):
        return fit(X, y, lam=lam, solver=solver), len([prior, *held]), np.random.rand()

    return cell


def parts():
    """Every built-in family and penalty that has a name, and some solvers."""
    made = [*pmr.families.BUILT_IN.values(), *pmr.penalties.BUILT_IN.values()]
    return [make() for make in made] + [pmr.solvers.BCPD(), pmr.solvers.APALM(), pmr.Status(1)]


def stored_by_ed96bfe():
    labels = np.where(y > 0, "bad", "good")
    models = {
        "fit": pmr.fit(X, y > 0, "bernoulli"),
        "path": pmr.path(X, y, n_lams=3),
        "selection": pmr.select(X, y, ranks=1, n_lams=4),
        "reduced_rank": pmr.reduced_rank_select(FLAT, np.c_[y, -y], ranks=1),
        "classifier": pmr.sklearn.MatrixClassifier(rank=1, shape=(3, 2)).fit(FLAT, labels),
        "penalised": pmr.sklearn.MatrixRegressor(
            rank=1, lam=1.0, shape=(3, 2), penalty=pmr.penalties.lasso()
        ).fit(FLAT, y),
        "reduced_rank_regressor": pmr.sklearn.ReducedRankRegressor(rank=1).fit(FLAT, np.c_[y, -y]),
    }
    others = {
        "numbers": pmr.sweep(lambda x: SCALE * x, x=[1, 2, 3]),
        "skill": pmr.cross_validate(X, y, criterion="bic", ranks=1, folds=2),
        "stability": pmr.stability(X, y, criterion="bic", ranks=1, n_subsamples=2),
    }
    return models, others


def stored_by_69c4c91(folder):
    rough, labels = {"rank": 1, "precision": 0.5, "shape": (3, 2)}, np.where(y > 0, "bad", "good")
    penalty = pmr.penalties.lasso() + 0.5 * pmr.penalties.smooth()
    models = {
        "fit": pmr.fit(X, y, "student_t"),
        "path": pmr.path(X, y, n_lams=3),
        "posterior": pmr.posterior(WILD, y, ranks=1, chains=2, sweeps=40, warmup=40),
        "selection": selected(True),
        "reduced_rank": pmr.reduced_rank_select(WILD.reshape(64, -1), np.c_[y, -y], ranks=1),
        "regressor": pmr.sklearn.MatrixRegressor(**rough).fit(WILD.reshape(64, -1), y),
        "classifier": pmr.sklearn.MatrixClassifier(**rough).fit(FLAT, labels),
        "penalised": pmr.sklearn.MatrixRegressor(**rough, lam=1.0, penalty=penalty).fit(FLAT, y),
        "reduced_rank_regressor": pmr.sklearn.ReducedRankRegressor(rank=1).fit(FLAT, np.c_[y, -y]),
    }
    others = {
        name: pmr.sweep(function, checkpoint=folder / name, workers=1, **grid)
        for name, (function, grid) in sweeps().items()
    }
    others["explanation"] = pmr.explain(models["selection"], WILD, y)
    others["skill"] = pmr.cross_validate(X, y, criterion="bic", ranks=1, folds=2)
    others["stability"] = pmr.stability(X, y, criterion="bic", ranks=1, n_subsamples=2)
    return models, others


def stored_by_d54dede(folder):
    models, others = stored_by_69c4c91(folder)
    rough = {"ranks": 1, "n_lams": 3, "precision": 0.5}
    models["curved"] = pmr.select(X, y**2, groups=np.arange(64) // 8, order=np.arange(64), **rough)
    models["tucker"] = pmr.fit(X, y, rank=(1, 1), model="tucker")
    models["cox"] = pmr.fit(X, np.c_[np.exp(-y), X[:, 0, 0] > -1], "cox")
    models["with_basis"] = pmr.fit(X, y**2, basis="hinges")
    others["table"] = pmr.tables.read(FIXTURES.parent / "exports/ok_wide.csv", "result")
    others["prior"] = pmr.Prior()
    for name, cell in {"penalised": penalised, "held": holding_our_objects()}.items():
        others[f"{name}_sweep"] = pmr.sweep(cell, checkpoint=folder / name, lam=[1.0, 2.0])
    return models, others


def main(folder):
    warnings.simplefilter("ignore")
    store = globals()[f"stored_by_{folder.name}"]
    models, others = store() if folder.name == "ed96bfe" else store(folder)
    expected = {
        "predictions": {name: predicted(model) for name, model in models.items()},
        "summaries": {name: repr(result) for name, result in (models | others).items()},
    }
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
    (folder / "results.pickle.gz").write_bytes(gzip.compress(pickle.dumps(models | others)))
    if folder.name != "ed96bfe":  # whose model files stand beside the folders
        for name in {"posterior", "reduced_rank", "selections", "skill", "curved"} & {
            *expected["summaries"]
        }:
            pmr.save((models | others)[name], folder / f"{name}.pmr")


if __name__ == "__main__":
    target = FIXTURES / sys.argv[1]
    target.mkdir(exist_ok=True)
    (target / "parts.pickle.gz").write_bytes(gzip.compress(pickle.dumps(parts())))
    main(target)
