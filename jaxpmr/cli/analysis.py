"""What ``jaxpmr select`` does with a table, and its result as text and as JSON."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import jaxpmr as pmr
from jaxpmr.cli import tell
from jaxpmr.families import as_family
from jaxpmr.tables import Table
from jaxpmr.tables.table import listing

_MOST_CLASSES = 20
NO_SIGNAL = "No signal was found"


def _infer_family(table: Table, y: np.ndarray) -> tuple[str, str]:
    """The family, and why; or an error if the values could mean several things."""
    levels = np.unique(y)
    if len(levels) == 2:
        return "bernoulli", "it takes two values"
    if table.classes:
        if len(levels) > _MOST_CLASSES:
            raise ValueError(
                f"The response is text with {len(levels)} different values; if they are classes, "
                "pass --family multinomial."
            )
        return "multinomial", f"it names {len(levels)} classes"
    if (levels % 1).any() or levels[0] < 0:
        return (
            ("bernoulli", "it is a proportion")
            if 0 <= levels[0] <= levels[-1] <= 1
            else ("gaussian", "it is continuous")
        )
    if len(levels) > _MOST_CLASSES:
        return (
            ("poisson", "it is a count")
            if levels[0] <= 1
            else ("gaussian", "it takes many values, none near zero")
        )
    raise ValueError(
        f"The response holds whole numbers from {levels[0]:g} to {levels[-1]:g}, which could be "
        "counts, classes or a measurement. Pass --family poisson, multinomial or gaussian."
    )


def _with_family(table: Table, response: str, name: str | None) -> tuple[Table, str]:
    """Settle the family, and number the classes where it has them."""
    y = table.y
    assert y is not None
    levels, codes = np.unique(y, return_inverse=True)
    if len(levels) == 1:
        raise ValueError(
            f"The response {response!r} is the same for all {len(y)} samples, so there is nothing "
            "to explain."
        )
    name, reason = (name.lower(), "as asked") if name else _infer_family(table, y)
    if name == "binomial":
        raise ValueError(
            "The command line has no trials; give the proportion, with --family bernoulli."
        )
    note = f"Family: {name}, {reason if reason == 'as asked' else f'since {reason}'}."
    binary = name in ("bernoulli", "probit") and len(levels) == 2
    if binary or as_family(name).n_outputs != 1:
        classes = table.classes or tuple(f"{level:g}" for level in levels)
        table = replace(table, y=codes.astype(float), classes=classes)
        counts = (
            f"{label}: {count}" for label, count in zip(classes, np.bincount(codes), strict=True)
        )
        note += f" Samples in each class: {listing(counts, _MOST_CLASSES)}."
        note += f" The event is {response} = {classes[1]}." * binary
    elif table.classes:
        raise ValueError(
            f"The response is text with {len(levels)} values, which the {name} family cannot take."
        )
    return replace(table, notes=(*table.notes, note)), name


@dataclass(frozen=True)
class Analysis:
    """A table, and everything that was found in it."""

    source: str
    response: str
    table: Table
    selection: pmr.Selection
    stability: pmr.Stability | None
    skill: pmr.Skill | None

    @property
    def cautions(self) -> tuple[str, ...]:
        """The reader's warnings and the model's cautions, each once."""
        return tuple(
            dict.fromkeys([*self.table.warnings, *getattr(self.selection, "cautions", ())])
        )

    def chosen(self, mode: int) -> list[str]:
        """The names of the crucial variables (mode 0) or stages (mode 1)."""
        names = (self.table.row_names, self.table.col_names)[mode]
        return [
            name for name, kept in zip(names, self.selection.supports[mode], strict=True) if kept
        ]

    def sureness(self, mode: int) -> dict[str, dict[str, float]]:
        """``probability`` and ``rate`` for each name of a mode, as far as they were computed."""
        names = (self.table.row_names, self.table.col_names)[mode]
        kinds = {
            "probability": self.selection.probabilities,
            "rate": self.stability and self.stability.rates,
        }
        return {
            kind: dict(zip(names, shares[mode].tolist(), strict=True))
            for kind, shares in kinds.items()
            if shares
        }

    def as_text(self) -> str:
        """For a person at a terminal."""
        lines = []
        if not self.chosen(0):
            lines.append(
                f"{NO_SIGNAL}: no variable or stage is clearly linked with {self.response}."
            )
        for mode, noun in enumerate(["variables", "stages"] if self.chosen(0) else []):
            chosen, sureness = self.chosen(mode), self.sureness(mode)
            lines.append(f"Crucial {noun} ({len(chosen)} of {self.table.X.shape[mode + 1]}):")
            for name in chosen:
                figures = "".join(
                    f"  {kind} {shares[name]:.2f}" for kind, shares in sureness.items()
                )
                lines.append(f"  {name:{max(map(len, chosen))}}{figures}".rstrip())
        if self.selection.signal_probability is not None:
            lines.append(f"Probability of any signal: {self.selection.signal_probability:.2f}")
        return "\n".join(lines + [str(part) for part in (self.stability, self.skill) if part])

    def as_dict(self) -> dict[str, Any]:
        """For a program."""
        selection, rows, cols = self.selection, self.sureness(0), self.sureness(1)
        signal = selection.signal_probability
        return {
            "rows": self.chosen(0),
            "cols": self.chosen(1),
            "signal_probability": None if signal is None else float(signal),
            "row_probs": rows.get("probability"),
            "col_probs": cols.get("probability"),
            "row_rates": rows.get("rate"),
            "col_rates": cols.get("rate"),
            "skill": self.skill and {"model": self.skill.scores, "null": self.skill.null_scores},
            "family": selection.family.name,
            "classes": self.table.classes,
            "criterion": selection.criterion,
            "rank": int(selection.rank),
            "converged": bool(selection.converged),
            "n_samples": len(self.table),
            "notes": self.table.notes,
        }


def analyse(
    table: Table,
    source: str,
    response: str,
    family: str | None,
    criterion: str,
    seed: int,
    stability: bool,
    validate: bool,
) -> Analysis:
    """Select, and resample if asked, saying what is going on."""
    table, family = _with_family(table, response, family)
    for line in repr(table).splitlines():
        tell(line)
    problem, options = (table, table.y, family), {"criterion": criterion, "key": seed}
    tell("Selecting...")
    selection = pmr.select(*problem, **options)  # type: ignore[arg-type]

    def resampled(label: str, procedure: Any) -> Any:
        """A class too rare to split must not cost the user the selection itself."""
        nonlocal table
        tell(f"{label}...")
        try:
            return procedure(*problem, **options)
        except ValueError as error:
            table = replace(table, notes=(*table.notes, f"{label} was not possible. {error}"))
            tell(table.notes[-1], "warning: ")

    rates = resampled("Selecting on subsamples", pmr.stability) if stability else None
    skill = resampled("Cross-validating", pmr.cross_validate) if validate else None
    return Analysis(source, response, table, selection, rates, skill)
