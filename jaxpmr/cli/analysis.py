"""What ``jaxpmr select`` does with a table, and its result as text and as JSON."""

import shutil
import sys
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

import jaxpmr as pmr
from jaxpmr._internal.basics import printable
from jaxpmr.cli.messages import tell, with_flags
from jaxpmr.cli.outcome import with_family
from jaxpmr.reports.explain import Explanation, explain
from jaxpmr.results.cautions import quietly
from jaxpmr.tables import Table

LEVEL = 0.9  #: of the intervals


def _wrapped(text: str) -> str:
    """Folded for a screen, and left whole for a file or a pipe."""
    text = printable(text)
    if not sys.stdout.isatty():
        return text
    width = min(shutil.get_terminal_size().columns, 100)
    return textwrap.fill(
        text, width, subsequent_indent="   ", break_on_hyphens=False, break_long_words=False
    )


@dataclass(frozen=True)
class Analysis:
    """A table, and everything that was found in it."""

    source: str
    response: str
    table: Table
    selection: pmr.Selection
    stability: pmr.Stability | None = None
    skill: pmr.Skill | None = None

    @property
    def cautions(self) -> tuple[str, ...]:
        """The reader's warnings and the model's cautions, each once."""
        found: dict[str, str] = {}
        for part in (self.selection, self.stability, self.skill):
            for text in getattr(part, "cautions", ()):
                # Resampling meets the same doubt again, with other figures.
                gist = (
                    text
                    if part is self.selection
                    else next((g for g in found if g[:30] in text), text)
                )
                found.setdefault(gist, with_flags(text))
        return (*self.table.warnings, *found.values())

    @cached_property
    def explanation(self) -> Explanation:
        """The findings in the plant's own units."""
        with quietly():
            given: dict[str, Any] = {"skill": self.skill, "level": LEVEL}
            return explain(self.selection, self.table, response=self.response, **given)

    def _names(self, mode: int) -> tuple[str, ...]:
        return (self.table.row_names, self.table.col_names)[mode]

    def chosen(self, mode: int) -> list[str]:
        """The names of the crucial variables (mode 0) or stages (mode 1)."""
        return [self._names(mode)[i] for i in np.flatnonzero(self.selection.supports[mode])]

    def sets(self, mode: int) -> list[list[str]]:
        """Sets of names, each of which holds one that matters with probability 0.95."""
        return [[self._names(mode)[i] for i in members] for members in self.selection.sets[mode]]

    def sureness(self, mode: int) -> dict[str, dict[str, float]]:
        """``probability`` and ``rate`` for each name of a mode, as far as they were computed."""
        kinds = {
            "probability": self.selection.probabilities,
            "rate": self.stability and self.stability.rates,
        }
        return {
            kind: dict(zip(self._names(mode), shares[mode].tolist(), strict=True))
            for kind, shares in kinds.items()
            if shares
        }

    def effects(self) -> list[dict[str, Any]]:
        """What one more unit of each selected cell adds to the linear predictor; strongest first."""
        table, coef = self.table, np.asarray(self.selection.coef)
        has_ends = self.selection.posterior is not None and coef.any()
        ends = self.selection.interval(LEVEL) if has_ends else None
        sizes, found = abs(coef) * table.X.std(0), []
        for flat in np.argsort(-sizes, axis=None, kind="stable")[: np.count_nonzero(coef)]:
            *output, j, k = cell = np.unravel_index(flat, coef.shape)
            low, high = (None, None) if ends is None else (float(end[cell]) for end in ends)
            effect: dict[str, Any] = {"variable": table.row_names[j], "stage": table.col_names[k]}
            if output:
                effect["output"] = table.classes[output[0]] if table.classes else str(output[0])
            unit = table.units[j] if table.units else ""
            found.append(
                effect | {"unit": unit, "effect": float(coef[cell]), "low": low, "high": high}
            )
        return found

    def curves(self) -> list[dict[str, Any]]:
        """What each curved cell adds to the linear predictor, over its range."""
        found = []
        for j, k in np.argwhere(self.selection.curved):
            parts = self.selection.curve(j, k, level=LEVEL)._asdict().items()
            place = {"variable": self.table.row_names[j], "stage": self.table.col_names[k]}
            found.append(place | {name: None if x is None else x.tolist() for name, x in parts})
        return found

    def _crucial(self) -> list[str]:
        lines = []
        for mode, noun in enumerate(["variables", "stages"][: len(self.table.col_names)]):
            chosen, sureness = self.chosen(mode), self.sureness(mode)
            lines.append(f"Crucial {noun} ({len(chosen)} of {self.table.X.shape[mode + 1]}):")
            for name in chosen:
                figures = "".join(
                    f"  {kind} {shares[name]:.2f}" for kind, shares in sureness.items()
                )
                lines.append(f"  {name:{max(map(len, chosen))}}{figures}".rstrip())
            lines += [
                f"  at least one of: {', '.join(names)}"
                for names in self.sets(mode)
                if len(names) > 1
            ]
        return lines

    def paragraphs(self) -> list[str]:
        """For a person at a terminal."""
        found = self.explanation
        is_placed = any(self.chosen(mode) or self.sets(mode) for mode in (0, 1))
        cautions = [f"Caution: {text}" for text in self.cautions]
        headline, *rest = found.lines()
        tables = [str(replace(part, cautions=())) for part in (self.stability, self.skill) if part]
        if (signal := self.selection.signal_probability) is not None:
            tables.insert(0, f"Probability of any signal: {signal:.2f}")
        if self.selection.posterior and self.selection.posterior.features:
            tables.insert(
                1, f"Probability of a curved effect: {self.selection.curve_probability:.2f}"
            )
        lines = [
            *map(_wrapped, [headline, *cautions, *rest]),
            *(["\n".join(map(printable, self._crucial()))] if is_placed else []),
        ]
        return [*lines, *tables, *map(_wrapped, filter(None, [found.verdict]))]

    def as_dict(self) -> dict[str, Any]:
        """For a program."""
        selection, rows, cols = self.selection, self.sureness(0), self.sureness(1)
        signal, has_sets = selection.signal_probability, selection.posterior is not None
        return {
            "rows": self.chosen(0),
            "cols": self.chosen(1),
            "cautions": self.cautions,
            "signal_probability": None if signal is None else float(signal),
            "curve_probability": float(selection.curve_probability) if has_sets else None,
            "row_probs": rows.get("probability"),
            "col_probs": cols.get("probability"),
            "row_sets": self.sets(0) if has_sets else None,
            "col_sets": self.sets(1) if has_sets else None,
            "effects": self.effects(),
            "curves": self.curves(),
            "interval_level": LEVEL if has_sets else None,
            "explanation": self.explanation.to_dict(),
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


def _options(table: Table, settings: dict[str, Any]) -> dict[str, Any]:
    options = dict(settings)
    if table.spans is not None and options.get("criterion", "evidence") == "evidence":
        options["prior"] = pmr.Prior(neighbours=(None, "ordered"))  # the columns are slices of time
    return options


def analyses(
    table: Table,
    source: str,
    response: str,
    family: str | None,
    settings: dict[str, Any],
    resamplings: Sequence[str],
    warn: bool = True,
) -> Iterator[Analysis]:
    """The selection as soon as it is known, and again with each of ``"stability"`` and ``"skill"``.

    ``settings`` are keywords of :func:`select`. ``warn`` also tells each caution as a warning.
    """
    for line in repr(replace(table, warnings=())).splitlines():
        tell(line)
    told: list[str] = []

    def warn_of(cautions: Sequence[str]) -> None:
        for text in (text for text in cautions if warn and text not in told):
            tell(text, "warning: ")
        told.extend(cautions)

    warn_of(table.warnings)
    table, family = with_family(table, response, family)
    tell(table.notes[-1])
    options = _options(table, settings)
    assert table.y is not None
    tell("Selecting...")
    with quietly():
        analysis = Analysis(source, response, table, pmr.select(table, table.y, family, **options))
    warn_of(analysis.cautions)
    yield analysis
    procedures: dict[str, tuple[str, Any]] = {
        "stability": ("Selecting on subsamples", pmr.stability),
        "skill": ("Cross-validating", pmr.cross_validate),
    }
    for name in resamplings:
        label, procedure = procedures[name]
        tell(f"{label}...")
        try:
            with quietly():
                found = {name: procedure(table, table.y, family, progress=True, **options)}
        except ValueError as error:  # a class too rare to split must not cost the selection itself
            note = f"{label} was not possible. {with_flags(str(error))}"
            found = {"table": replace(analysis.table, notes=(*analysis.table.notes, note))}
            tell(note, "warning: ")
        analysis = replace(analysis, **found)
        warn_of(analysis.cautions)
        yield analysis
