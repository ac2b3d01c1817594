"""Which family a response calls for. Inferring one needs no JAX."""

from dataclasses import replace

import numpy as np

from jaxpmr._internal.basics import listing, number_label
from jaxpmr._internal.limits import MAX_CLASSES, MAX_GRADES, check_limit
from jaxpmr.tables import Table
from jaxpmr.tables.cells.keys import Keys, unpadded
from jaxpmr.tables.table import flag

_MOST_CLASSES = 20
_BINARY = ("bernoulli", "probit")
_COUNTED = ("multinomial", "ordinal")  # whose y numbers its classes or grades from 0
_SURVIVAL = ("cox", "weibull")
_LEAST_SHARE = 0.01  # numbers that all lie below this are small, and no proportions
_NOT_HERE = {
    "binomial": "The command line has no trials; give the proportion, with --family bernoulli.",
    "multi_gaussian": "This family needs several responses, so it can only be used from Python.",
}


def _inferred(table: Table, levels: np.ndarray) -> tuple[str, str]:
    """The family, and why; or an error if the values could mean several things."""
    if len(levels) == 2:
        return "bernoulli", "it takes two values"
    if table.classes:
        if len(levels) > _MOST_CLASSES:
            raise ValueError(
                f"The response is text with {len(levels)} different values, such as "
                f"{listing(map(repr, table.classes), 3)}; if they are classes, pass --family multinomial."
            )
        return "multinomial", f"it names {len(levels)} classes"
    if table.response_unit == "%":
        return "gaussian", "it is a percentage"
    if (levels % 1).any() or levels[0] < 0:
        is_share = levels[0] >= 0 and _LEAST_SHARE <= levels[-1] <= 1
        return ("bernoulli", "it is a proportion") if is_share else ("gaussian", "it is continuous")
    if len(levels) > _MOST_CLASSES:
        is_count = levels[0] <= 1
        return (
            ("poisson", "it is a count")
            if is_count
            else ("gaussian", "it takes many values, none near zero")
        )
    could_be_classes = np.unique_counts(np.asarray(table.y)).counts.min() > 1
    raise ValueError(
        f"The response holds whole numbers from {levels[0]:.0f} to {levels[-1]:.0f}, which could be "
        f"counts{', classes' * bool(could_be_classes)} or a measurement. Pass --family "
        f"poisson{', multinomial' * bool(could_be_classes)} or gaussian."
    )


def _refuse_lone_class(table: Table, classes: tuple[str, ...], codes: np.ndarray) -> None:
    counts = np.bincount(codes)
    if len(lone := np.flatnonzero(counts == 1)):
        labels = [classes[k] for k in lone]
        owners = (
            f"{classes[k]!r} (sample {table.sample_names[int((codes == k).argmax())]})"
            for k in lone
        )
        can_drop = len(lone) <= min(5, len(codes) / 2) and len(counts) - len(lone) > 1
        advice = f", or pass {flag('na', *labels)} --missing drop" * can_drop
        raise ValueError(
            f"A class has only one sample, and may be a misspelling: {listing(owners)}. The classes "
            f"are {listing(f'{c}: {n}' for c, n in zip(classes, counts, strict=True))}. Mend it{advice}."
        )


def _classes(
    table: Table, levels: np.ndarray, codes: np.ndarray, are_names: bool
) -> tuple[tuple[str, ...], np.ndarray]:
    """The labels as they were typed, and each sample's code. As names, 1.1 and 1.10 are two."""
    if table.classes or table.y_text is None:
        return table.classes or tuple(map(number_label, levels)), codes
    typed = Keys.of(table.y_text.tolist()).merged(unpadded)
    level_of = dict(zip(map(unpadded, table.y_text), codes.tolist(), strict=True))
    if not are_names:
        typed = typed.merged(lambda label: str(level_of[unpadded(label)]))
    typed = typed.sorted_by([level_of[unpadded(label)] for label in typed.labels])
    return tuple(typed.labels), typed.codes


def _for_survival(table: Table, y: np.ndarray, name: str | None) -> tuple[Table, str]:
    if y.ndim == 1:
        raise ValueError(
            f"The {name} family needs to know which times ended in an event. Name that column with --event."
        )
    if name not in (None, *_SURVIVAL):
        raise ValueError(f"--event goes with --family cox or weibull, and not with {name}.")
    note = f"Family: {name}, as asked." if name else "Family: cox, since it is a time to an event."
    return replace(table, notes=(*table.notes, note)), name or "cox"


def with_family(table: Table, response: str, name: str | None) -> tuple[Table, str]:
    """Settle the family, and number the classes where it has them."""
    y = table.y
    assert y is not None
    if y.ndim == 2 or (name or "").lower() in _SURVIVAL:
        return _for_survival(table, y, name and name.lower())
    levels, codes = np.unique(y, return_inverse=True)
    if len(levels) == 1:
        raise ValueError(
            f"The response {response!r} is the same for all {len(y)} samples, so there is nothing "
            "to explain."
        )
    if name is None and table.classes and len(levels) > max(_MOST_CLASSES, len(y) / 2):
        raise ValueError(
            "The response is text that differs in most samples, as in "
            f"{listing(map(repr, table.classes), 3)}; it must hold numbers or classes."
        )
    name, reason = (name.lower(), "as asked") if name else _inferred(table, levels)
    if name in _NOT_HERE:
        raise ValueError(_NOT_HERE[name])
    note = f"Family: {name}, {reason if reason == 'as asked' else f'since {reason}'}."
    binary = name in _BINARY and len(levels) == 2
    if name == "ordinal" and table.classes:
        raise ValueError("Text labels have no order; write the grades as numbers.")
    if binary or name in _COUNTED:
        classes, codes = _classes(table, levels, codes, name == "multinomial")
        check_limit(
            "The number of classes",
            len(classes),
            MAX_CLASSES if name == "multinomial" else MAX_GRADES,
        )
        if table.classes or name == "multinomial":
            _refuse_lone_class(table, classes, codes)
        table = replace(table, y=codes.astype(float), classes=classes)
        counts = (f"{label}: {n}" for label, n in zip(classes, np.bincount(codes), strict=True))
        note += f" Samples in each class: {listing(counts, _MOST_CLASSES)}."
        note += f" The event is {response} = {classes[1]}." * binary
    elif table.classes:
        raise ValueError(
            f"The response is text with {len(levels)} values, which the {name} family cannot take."
        )
    return replace(table, notes=(*table.notes, note)), name
