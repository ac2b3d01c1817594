"""What users of a release have stored. Run with that release, this writes the fixtures of it.

cd CHECKOUT_OF_THE_RELEASE && PYTHONPATH=. python PATH/tests/released.py FOLDER
"""

import gzip
import importlib
import json
import pickle
import pkgutil
import sys
import warnings
from pathlib import Path

import numpy as np

import jaxpmr as pmr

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


PARTS = {
    "family": [pmr.families.gaussian(), pmr.families.student_t()],
    "penalty": [pmr.penalties.lasso(), pmr.penalties.group_lasso()],
    "settings": [{"k": 1}, {"k": 2}],
}
SWEEPS = {
    "parts": (named, PARTS),
    "numbers": (scaled, {"x": [1, 2, 3], "name": ["a", "b"]}),
    "selections": (selected, {"wild": [0, 1]}),
}


def predicted(model):
    """By a result or an estimator, from X in the shape that it takes."""
    is_flat = isinstance(model, pmr.ReducedRankFit) or hasattr(model, "n_features_in_")
    return np.asarray(model.predict(FLAT[:5] if is_flat else X[:5])).tolist()


def public_names():
    """Each exported name, in the modules that offer it and in the one that defines it."""
    names = {
        "jaxpmr.bayes.draws": {"Draws"},
        "jaxpmr.checks": {"CheckError", "check_family", "check_penalty"},
        "jaxpmr.findings.effects": {"Finding"},
        "jaxpmr.fitting.training": {"Training"},
        "jaxpmr.models.base": {"Model"},
        "jaxpmr.models.linalg": {"pseudo_inverse", "solve_positive", "thin_svd"},
        "jaxpmr.multitask.fit": {"reduced_rank", "reduced_rank_path"},
        "jaxpmr.multitask.results": {"ReducedRankFit"},
        "jaxpmr.multitask.select": {"reduced_rank_select"},
        "jaxpmr.selection.cross_validation": {"CrossValidation"},
    }
    for home in ["jaxpmr", *(m.name for m in pkgutil.walk_packages(pmr.__path__, "jaxpmr."))]:
        module = importlib.import_module(home)
        for name in getattr(module, "__all__", ()):
            for place in (home, getattr(getattr(module, name), "__module__", home)):
                names.setdefault(place, set()).add(name)
    return {module: sorted(names[module]) for module in sorted(names)}


def main(folder):
    warnings.simplefilter("ignore")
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
        for name, (function, grid) in SWEEPS.items()
    }
    others["explanation"] = pmr.explain(models["selection"], WILD, y)
    others["skill"] = pmr.cross_validate(X, y, criterion="bic", ranks=1, folds=2)
    others["stability"] = pmr.stability(X, y, criterion="bic", ranks=1, n_subsamples=2)
    expected = {
        "predictions": {name: predicted(model) for name, model in models.items()},
        "summaries": {name: repr(result) for name, result in (models | others).items()},
        "names": public_names(),
    }
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
    (folder / "results.pickle.gz").write_bytes(gzip.compress(pickle.dumps(models | others)))
    for name in ("posterior", "reduced_rank", "selections", "skill"):
        pmr.save((models | others)[name], folder / f"{name}.pmr")


if __name__ == "__main__":
    main(Path(sys.argv[1]))


def penalised(lam):
    """A cell of the checkpoint that d54dede wrote."""
    return pmr.fit(X, y, lam=lam), pmr.path(X, y, n_lams=3)
