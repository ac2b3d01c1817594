"""Where releases defined what their pickles name, and what their checkpoints' hashes cover."""

from typing import Any

#: Each such module of d54dede that has moved, and where it is now. All are below ``jaxpmr``.
MOVED_SINCE_D54DEDE = {
    "engine.features": "preprocessing.features",
    "engine.options": "penalized.options",
    "findings.cases": "reports.notable_samples",
    "findings.courses": "reports.partial_dependence",
    "findings.effects": "reports.findings",
    "findings.explain": "reports.explain",
    "findings.moves": "reports.contrasts",
    "findings.subject": "reports.subject",
    "fitting.curves": "penalized.curves",
    "fitting.fit": "penalized.fit",
    "fitting.path": "penalized.path",
    "fitting.results": "penalized.results",
    "inputs.meshes": "preprocessing.sharding",
    "inputs.training": "preprocessing.training",
    "reduced_rank_regression.fit": "penalized.reduced_rank.fit",
    "reduced_rank_regression.results": "penalized.reduced_rank.results",
    "reduced_rank_regression.select": "selection.reduced_rank.select",
    "reporting.cautions": "results.cautions",
    "reporting.remarks": "results.remarks",
    "sampler.prior": "bayes.sampler.prior",
    "solvers.driver": "solvers.loop",
    "solvers.gradient": "solvers.optimizers",
    "sweeping.results": "studies.sweeps.results",
    "sweeping.sweep": "studies.sweeps.sweep",
}
#: The same for modules that only ed96bfe or 69c4c91 had.
MOVED_EARLIER = {
    "fitting.cautions": "results.cautions",
    "fitting.training": "preprocessing.training",
    "multitask.fit": "penalized.reduced_rank.fit",
    "multitask.results": "penalized.reduced_rank.results",
    "multitask.select": "selection.reduced_rank.select",
}
#: Fields that classes have gained since d54dede. At their defaults they are no part of a hash.
_ADDED_FIELDS = {
    "Fit": ("criteria", "penalty"),
    "Path": ("criteria", "penalty"),
    "Selection": ("criteria", "penalty"),
    "Penalty": ("on", "df"),
    "Sweep": ("reused",),
    "Training": ("response_shape",),
}
_HASHED_AS = {f"jaxpmr.{now}": f"jaxpmr.{then}" for then, now in MOVED_SINCE_D54DEDE.items()}


def name_in_hashes(module: str) -> str:
    """The name by which a checkpoint's hashes know a module. It stays when the module moves."""
    return _HASHED_AS.get(module, module)


def state_in_hashes(kind: type, state: dict[str, Any]) -> dict[str, Any]:
    """The state of one of our objects, without the added fields that it does not use."""
    unused = [
        name
        for name in _ADDED_FIELDS.get(kind.__name__, ())
        if isinstance(value := state.get(name), str | int | None) and value == getattr(kind, name)
    ]
    return {name: value for name, value in state.items() if name not in unused}
