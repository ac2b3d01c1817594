"""Pickles that hold a format version, a class's name and its fields, as a model file does."""

import dataclasses
from typing import Any

from jaxpmr import bases, families
from jaxpmr.storage.archive import FORMAT_VERSION, Refusal
from jaxpmr.storage.nodes import (
    RECORDS,
    build_record,
    class_named,
    fields_of,
    is_built_in_basis,
    rebuilt_family,
)

#: The module of each class that is pickled by name. Only ``RECORDS`` can be in a model file too.
_MODULES = RECORDS | {
    "Adjusted": "reports.contrasts",
    "Change": "reports.findings",
    "Course": "reports.partial_dependence",
    "Explanation": "reports.explain",
    "Extreme": "reports.notable_samples",
    "Finding": "reports.findings",
    "MatrixClassifier": "sklearn",
    "MatrixRegressor": "sklearn",
    "Misfit": "reports.notable_samples",
    "NewData": "preprocessing.training",
    "Prior": "bayes.sampler.prior",
    "Reason": "reports.notable_samples",
    "ReducedRankRegressor": "sklearn",
    "Remark": "results.remarks",
    "Span": "tables.table",
    "StandardErrors": "penalized.standard_errors",
    "Subject": "reports.subject",
    "Table": "tables.table",
}


def _built_in_family(name: str, **settings: Any) -> families.Family:
    return rebuilt_family(families.BUILT_IN[name](), **settings)


def _built_in_basis(name: str, **settings: Any) -> bases.Basis:
    return dataclasses.replace(bases.as_basis(name), **settings)  # type: ignore[type-var, return-value]


def restore(version: int, name: str, fields: dict[str, Any]) -> Any:
    """Rebuild a pickled object. Pickles call this as ``jaxpmr.storage.restore``, so that name stays."""
    if version > FORMAT_VERSION or name not in {*_MODULES, "Family", "Basis"}:
        raise Refusal(f"A newer jaxpmr wrote this pickle of a {name}. Upgrade jaxpmr.")
    if name in _MODULES:
        return build_record(class_named(name, _MODULES), fields)
    return (_built_in_family if name == "Family" else _built_in_basis)(**fields)


restore.__module__ = "jaxpmr.storage"


def _family_fields(family: families.Family) -> dict[str, Any] | None:
    """What rebuilds a built-in family exactly; ``None`` for one that the user has made or altered."""
    if family.name not in families.BUILT_IN:
        return None
    fields = {name: getattr(family, name) for name in ("name", "params", "n_outputs")}
    fields["options"] = families.options_of(family)
    ours, theirs = (vars(each) | {"params": None} for each in (_built_in_family(**fields), family))
    return fields if ours == theirs else None


def reduced(value: Any) -> tuple[Any, ...] | None:
    """The result of ``__reduce_ex__``; ``None`` for a user's subclass, family or basis."""
    name = type(value).__name__
    if type(value) is families.Family:
        fields = _family_fields(value)
    elif type(value) is bases.Basis:
        own = {"name": value.name, "params": value.params, "each": value.each}
        fields = own if is_built_in_basis(value) else None
    elif name not in _MODULES or type(value) is not class_named(name, _MODULES):
        fields = None
    elif (fields := fields_of(value)) is None:  # an estimator: its defaults, and then its state
        return restore, (FORMAT_VERSION, name, {}), value.__getstate__()
    return None if fields is None else (restore, (FORMAT_VERSION, name, fields))
