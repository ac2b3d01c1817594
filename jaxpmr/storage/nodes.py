"""Results as trees of JSON nodes, with their arrays set aside."""

import dataclasses
import importlib
import inspect
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmr._internal.basics import is_key
from jaxpmr.bases import BUILT_IN as BASES
from jaxpmr.bases import Basis
from jaxpmr.families import BUILT_IN, Family, options_of, with_options
from jaxpmr.penalized.results import Fit
from jaxpmr.results.base import Remarked
from jaxpmr.results.remarks import from_stored, to_stored
from jaxpmr.results.summary import axis_labels
from jaxpmr.storage.archive import Refusal

#: The only classes that a file can ask for, and the module of each. They are imported on first use.
RECORDS = {
    "Accuracy": "studies.measures",
    "CrossValidation": "selection.cross_validation",
    "Curve": "penalized.curves",
    "Draws": "bayes.draws",
    "Features": "preprocessing.features",
    "Fit": "penalized.results",
    "Path": "penalized.results",
    "Posterior": "bayes.results",
    "ReducedRankFit": "penalized.reduced_rank.results",
    "Selection": "selection.results",
    "Simulation": "studies.generators",
    "Skill": "selection.skill",
    "Stability": "selection.stability",
    "Start": "penalized.results",
    "Sweep": "studies.sweeps.results",
    "Training": "preprocessing.training",
}


def class_named(name: str, modules: dict[str, str] = RECORDS) -> Any:
    """Import one of our classes from the module that ``modules`` gives for its name."""
    return getattr(importlib.import_module(f"jaxpmr.{modules[name]}"), name)


def _is_ours(value: Any) -> bool:
    return type(value).__module__.startswith("jaxpmr.")


def is_record(value: Any) -> bool:
    """Whether ``value`` is of a class that a file can hold."""
    name = type(value).__name__
    return _is_ours(value) and name in RECORDS and type(value) is class_named(name)


def fields_of(value: Any) -> dict[str, Any] | None:
    """The arguments that would build a dataclass or a named tuple again; ``None`` for anything else."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
        name = isinstance(value, Fit) and vars(value).get("penalty")  # an argument, but no field
        return fields | {"penalty": name} if name else fields
    return value._asdict() if isinstance(value, tuple) and hasattr(value, "_fields") else None  # type: ignore[attr-defined]


def build_record(kind: type, fields: dict[str, Any]) -> Any:
    """An instance from stored fields. Those that it lacks take their defaults."""
    if more := fields.keys() - inspect.signature(kind).parameters.keys():
        raise _unknown(f"the field {min(more)!r} of a {kind.__name__}")
    return kind(**fields)


_STORED = {"cox": "cox_efron", "cox_breslow": "cox"}  # in a file, "cox" has Breslow's rule


def is_built_in_family(family: Family) -> bool:
    """Whether its loss and its mean are those of the built-in family of its name."""
    known = BUILT_IN[family.name]() if family.name in BUILT_IN else None
    return known is not None and (known.nll, known.mean) == (family.nll, family.mean)


def is_built_in_basis(basis: Basis) -> bool:
    """Whether its features are those of the built-in basis of its name."""
    known = BASES[basis.name]() if basis.name in BASES else None
    return known is not None and known.features is basis.features


def rebuilt_family(
    base: Family, params: dict[str, Any], n_outputs: int, options: dict[str, Any]
) -> Family:
    """``base``'s functions with the stored settings."""
    family = dataclasses.replace(with_options(base, {}), params=params, n_outputs=n_outputs)
    return with_options(family, options)


class Encoder:
    """Makes nodes, and gathers the arrays that they name.

    With ``exact``, it refuses what would come back as something else or need a family passed.
    """

    def __init__(self, exact: bool = False) -> None:
        self.exact = exact
        self.arrays: dict[str, np.ndarray] = {}

    def node(self, value: Any, place: str) -> Any:
        """The node for ``value``. Its arrays are named after ``place``."""
        if value is None or isinstance(value, str) or type(value) in (bool, int):
            return value
        if type(value) is float:
            return value if math.isfinite(value) else {"float": str(value)}
        if isinstance(value, Family):
            return self._family(value, place)
        if isinstance(value, Basis):
            return self._basis(value, place)
        if (fields := fields_of(value)) is not None:
            if is_record(value) and type(value).__name__ == "Sweep":
                fields["axes"] = {name: self._axis(axis) for name, axis in value.axes.items()}
            if isinstance(value, Remarked):
                fields["remarks"] = to_stored(value.remarks, np.shape(value.status))
            if is_record(value):
                return {"type": type(value).__name__, "fields": self._named(fields, place)}
            if _is_ours(value) or self.exact:
                raise TypeError(f"{place} is a {type(value).__name__}, which a file cannot hold.")
            value = fields  # a class of the user's, which loading could not import
        if isinstance(value, tuple):
            return self._each(value, place)
        if isinstance(value, list):
            return {"list": self._each(value, place)}
        if isinstance(value, dict):
            return {"dict": self._each(value.items(), place)}
        if is_key(value):
            data = self.node(jax.random.key_data(value), place)
            return {"key": data, "impl": str(jax.random.key_impl(value))}
        return self._array(value, place)

    def _each(self, items: Iterable[Any], place: str) -> list[Any]:
        return [self.node(item, f"{place}/{i}") for i, item in enumerate(items)]

    def _named(self, items: dict[str, Any], place: str) -> dict[str, Any]:
        return {name: self.node(item, f"{place}/{name}") for name, item in items.items()}

    def _array(self, value: Any, place: str) -> dict[str, Any]:
        array = np.asarray(value)
        if array.dtype == object:
            if not isinstance(value, np.ndarray):
                raise TypeError(f"{place} is a {type(value).__name__}, which a file cannot hold.")
            return {"objects": self._each(array.flat, place), "shape": list(array.shape)}
        node = {"array": f"{place}.npy"}
        if array.dtype.isbuiltin == 2:  # bfloat16 and its like, which .npy has no name for
            node["dtype"], array = array.dtype.name, array.view(f"u{array.itemsize}")
        self.arrays[node["array"]] = array
        return node

    def _family(self, family: Family, place: str) -> dict[str, Any]:
        if self.exact and not is_built_in_family(family):
            raise TypeError(f"{place} is a family of your own, which a file cannot hold.")
        return {
            "family": _STORED.get(family.name, family.name)
            if is_built_in_family(family)
            else family.name,
            "built_in": is_built_in_family(family),
            "n_outputs": int(family.n_outputs),
            "params": self._named(family.params, place),
            "options": options_of(family),
        }

    def _basis(self, basis: Basis, place: str) -> dict[str, Any]:
        is_built_in = is_built_in_basis(basis)
        if self.exact and not is_built_in:
            raise TypeError(f"{place} is a basis of your own, which a file cannot hold.")
        node = {"basis": basis.name, "built_in": is_built_in, "each": basis.each}
        return node | {"params": self._named(basis.params, place)}

    @staticmethod
    def _axis(values: Any) -> Any:
        """An axis of a sweep, with labels in place of what is code: functions, penalties, solvers."""

        def is_data(value: Any) -> bool:
            try:
                Encoder(exact=True).node(value, "")
            except TypeError:
                return False
            return True

        if not isinstance(values, list):
            return values
        pairs = zip(values, axis_labels(values), strict=True)
        return [value if is_data(value) else label for value, label in pairs]


def _unknown(what: str) -> Refusal:
    return Refusal(
        f"The file holds {what}, which this jaxpmr does not know. Unless it is damaged, a newer "
        "jaxpmr wrote it. Upgrade jaxpmr."
    )


@dataclasses.dataclass
class Decoder:
    """Turns nodes back into values."""

    array: Callable[[str], np.ndarray]
    family: Family | None
    basis: Basis | None = None
    #: For each family that was met, its name and whether ``family`` suits it.
    met: dict[str, bool] = dataclasses.field(default_factory=dict)

    def value(self, node: Any) -> Any:
        """What ``node`` stands for. A record's fields that it lacks take their defaults."""
        match node:
            case None | str() | int() | float():
                return node
            case list():
                return tuple(map(self.value, node))
            case {"array": name, "dtype": dtype}:
                return self.array(name).view(jnp.dtype(dtype))[()]
            case {"array": name}:
                return self.array(name)[()]
            case {"type": name, "fields": fields}:
                return self._record(name, fields)
            case {"family": _}:
                return self._family(node)
            case {"basis": _}:
                return self._basis(node)
            case {"float": text}:
                return float(text)
            case {"list": items}:
                return list(map(self.value, items))
            case {"dict": pairs}:
                return dict(map(self.value, pairs))
            case {"objects": items, "shape": shape}:
                return np.fromiter(map(self.value, items), object, len(items)).reshape(shape)
            case {"key": data, "impl": impl}:
                return jax.random.wrap_key_data(self.value(data), impl=impl)
        raise _unknown(f"a node with the keys {list(node)}")

    def _named(self, items: dict[str, Any]) -> dict[str, Any]:
        return {name: self.value(item) for name, item in items.items()}

    def _record(self, name: str, fields: dict[str, Any]) -> Any:
        if name not in RECORDS:
            raise _unknown(f"a {name}")
        kind, values = class_named(name), self._named(fields)
        if issubclass(kind, Remarked) and "remarks" in values:
            values["remarks"] = from_stored(values["remarks"])
        return build_record(kind, values)

    def _basis(self, node: dict[str, Any]) -> Basis:
        name, base = node["basis"], self.basis
        if node["built_in"]:
            if name not in BASES or (base := BASES[name]()) is None:
                raise _unknown(f"the basis {name!r}")
        elif base is None or base.name != name:
            other = "" if base is None else f" The one passed is named {base.name!r}."
            raise Refusal(
                f"The model uses your own basis {name!r}; pass it as load(path, basis=...).{other}"
            )
        return Basis(base.features, self._named(node["params"]), name, node["each"])

    def _family(self, node: dict[str, Any]) -> Family:
        name, given = node["family"], self.family
        if node["built_in"]:
            if name not in BUILT_IN:
                raise _unknown(f"the family {name!r}")
            base = BUILT_IN["cox_breslow" if name == "cox" else name]()
            suits = given is not None and (
                (given.nll, given.mean) == (base.nll, base.mean) or given.name == name == "cox"
            )
        elif given is None:
            raise Refusal(
                f"The model uses your own family {name!r}; pass it as load(path, family=...)."
            )
        else:
            is_unnamed = name == "custom" and not is_built_in_family(given)
            base, suits = given, given.name in (name, "custom") or is_unnamed
        self.met[name] = self.met.get(name, False) or suits
        params = self._named(node["params"])
        return rebuilt_family(base, params, node["n_outputs"], node.get("options", {}))
