"""Totals, averages and other summary lines, which are known by their values.

A name alone never makes a summary: a sample may be called Max. It only settles the case of a line
that is no statistic of the others, and yet is unlike any sample, or is a specification limit.
"""

import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from jaxpmr.tables.cells.names import lookup, shape_of, usual_columns
from jaxpmr.tables.cells.numbers import matches
from jaxpmr.tables.cells.sheet import Sheet, blanks, is_text
from jaxpmr.tables.options import Options

_TOTAL_OR_AVERAGE = (
    "(grand |sub[ -]?|overall )?(totals?|averages?|avg|mean)|sum|summe|zwischensumme|somme|totale"
    "|gesamt(summe|ergebnis)?|totaal|suma|итого|всего|合计|合計|总计|小计|小計|합계"
    "|mittelwert|durchschnitt|moyenne|promedio|平均值?"
)
_OTHER = (
    r"median|min(imum)?|max(imum)?|st(an)?d(ard)?[. ]*(dev(iation)?)?|stdev|sd|sigma|variance|range"
    r"|count|overall|all|summary|\d\d%|target|nominal|[ul][sc]l|cpk?"
)
_NAME = re.compile(rf"(.+ )?({_TOTAL_OR_AVERAGE})[.:]?( .+)?|({_OTHER})[.:]?", re.IGNORECASE)
_SPECIFICATION = re.compile("[ul][sc]l|cpk", re.IGNORECASE)  # which no values can give away
_CELLS = 50  # that are compared
_EDGE = 12  # samples at either end, where a summary of them all may stand
_LONGEST_RUN = 1000  # of samples with a subtotal
_DIGITS = (
    6,
    2,
)  # of the odds against chance that are needed: with any name, and with that of a summary


def sounds_like_summary(label: str) -> bool:
    """Whether a label is like ``Total``, ``Max`` or ``B01 average``."""
    return bool(_NAME.fullmatch(label))


def is_total_or_average(label: str) -> bool:
    """Whether a label is just such a word, which hardly any sample or stage is called."""
    return bool(re.fullmatch(rf"({_TOTAL_OR_AVERAGE})[.:]?", label, re.IGNORECASE))


def summary_stages(labels: Sequence[str], options: Options) -> list[str]:
    """The labels that sum up the other stages; none if the stages are all statistics."""
    if all(map(sounds_like_summary, labels)):
        return []
    return [label for label in labels if is_total_or_average(label) and not options.keeps(label)]


def _may_be_words(cells: pa.Array) -> np.ndarray:
    return matches(cells, r"^\D\D|\D{4}$")


def unplaced_summaries(sheet: Sheet, options: Options) -> Iterator[tuple[str, np.ndarray]]:
    """Summary lines that could have no place among the samples: a column that names some, and a mask.

    They lack a key or the response, or stand for a stage, or are too few or too many for a sample.
    """

    def columns(role: str, given: Sequence[str | None]) -> list[str]:
        found = [lookup(name, sheet.names) for name in given if name]
        return [name for name in found if name] or usual_columns(role, sheet.names)

    samples, stages = columns("sample", options.sample), columns("stage", [options.stage])
    variables, time = (
        columns("variable", [options.variable]),
        lookup(options.time or "", sheet.names),
    )
    exempt = [*variables, lookup(options.response or "", sheet.names)]
    for name in dict.fromkeys([*samples, *stages, time, sheet.names[0]]):
        if name is None or name in exempt or not is_text(sheet.stored[name]):
            continue
        if name not in (*samples, *stages) and not sheet.map(name, _may_be_words).any():
            continue
        keys = sheet.keys(name)
        if name in stages:
            yield name, keys.where(set(summary_stages(keys.labels, options)).__contains__)
            continue
        named = keys.where(lambda label: sounds_like_summary(label) and not options.keeps(label))
        if not named.any() or named.all():
            continue
        is_unplaced = np.full(len(sheet), name == time)
        for other in filter(None, {*samples, *stages, *exempt, time} - {name}):
            blank = sheet.map(other, blanks)
            is_unplaced |= blank & (blank[~named].mean() < 0.3 or other in samples)
        if name in samples or not samples:
            counts = np.append(keys.counts(), 0)[keys.codes]
            usual = np.median(counts[~named & (keys.codes >= 0)].tolist() or 1)
            is_unplaced |= counts > 1 if usual == 1 else (counts == 1) & (not stages)
        yield name, named & is_unplaced


def _rounding(values: np.ndarray) -> np.ndarray:
    """Half of the last decimal place that each value was written with."""
    fits = np.isclose([values.round(digits) for digits in range(9)], values, 1e-13, 0)
    return 0.5 * 10.0 ** -np.where(fits.any(0), fits.argmax(0), 9)


def _statistics(others: np.ndarray) -> list[np.ndarray]:
    """Each cell's mean, and then the other statistics but the sum that a summary line may hold."""
    quantiles = np.nanquantile(others, [0, 0.25, 0.5, 0.75, 1], axis=0)
    spreads = [np.nanstd(others, 0, ddof=ddof) for ddof in (0, 1)]
    mean_and_count = np.nanmean(others, 0), (~np.isnan(others)).sum(0)
    return [
        *mean_and_count,
        *quantiles,
        *spreads,
        *np.square(spreads),
        quantiles[-1] - quantiles[0],
    ]


def _free_range(others: np.ndarray) -> np.ndarray:
    """Each cell's range, less what it shares with the cell before. Near-copies then count once."""
    spread = np.nanstd(others, 0)
    scores, before = (others - np.nanmean(others, 0)) / spread, np.zeros_like(others)
    before[:, 1:] = scores[:, :-1]
    left = np.stack([scores, scores - before, scores + before])
    return spread * np.fmin.reduce(np.fmax.reduce(left, 1) - np.fmin.reduce(left, 1))


def _is_statistic(values: np.ndarray, others: np.ndarray, label: str, is_odd: bool) -> bool:
    """Whether ``values`` are a statistic of ``others``, more closely than chance would have it.

    Where ``label`` sounds like a summary, less evidence is needed, and a few cells may disagree.
    """
    high, known = np.fmax.reduce(others), ~np.isnan(values)
    slack = _rounding(values) + 1e-3 * (high - np.fmin.reduce(others))
    total = np.nansum(others, 0)
    is_sum = (abs(values - total) <= slack + 2e-3 * abs(total)) & (values > high + slack)
    if is_sum.sum() > max(0.6 * known.sum(), 1) and len(others) > 4:  # the rest may be averages
        return True
    if not is_odd:
        return False
    mean, *rest = _statistics(others)
    if is_total_or_average(label):  # it may be of nearly the same samples
        gaps = np.nansum(np.square((np.vstack([values, others]) - mean) / np.nanstd(others, 0)), 1)
        if known.all() and len(values) > 2 and 4 * gaps[0] < gaps[1:].min():
            return True
    fits = max((abs(values - one) <= slack for one in (total, mean, *rest)), key=np.sum)
    is_named = sounds_like_summary(label)
    if fits.sum() < known.sum() * (0.6 if is_named else 1):
        return False
    if is_named and fits.sum() == known.sum() > 5 and not (others == values).all(1).any():
        return True
    # A value that many samples share, as a level of a designed experiment does, proves nothing.
    distinct = 1 + (np.diff(np.sort(others, 0), axis=0) > 0).sum(0)
    is_rare = ((others == values).sum(0) <= max(2, len(others) / 20)) & (values != 0)
    counts = fits & is_rare & (distinct > min(5, len(others) / 2))
    odds = np.fmax(_free_range(others) / slack / 6, 1)  # the samples crowd the middle third
    return np.log10(odds[counts]).sum() >= _DIGITS[is_named] + (known & ~fits).sum()


def _is_far(values: np.ndarray, low: np.ndarray, high: np.ndarray, margin: float) -> bool:
    """Whether most ``values`` lie beyond the range, by that many times its width; or all are blank."""
    known, reach = ~np.isnan(values), margin * (high - low)
    outside = ((values < low - reach) | (values > high + reach)) & (high > low)
    return not known.any() or outside.sum() > max(0.6 * known.sum(), 1)


def summary_samples(X: np.ndarray, labels: Sequence[str], options: Options) -> list[str]:
    """The samples that are a statistic of the others, or of the run of samples that they close.

    One whose label is shaped like most others counts only if it is their sum, and stands at an end.
    """
    n, shapes = len(X), list(map(shape_of, labels))
    usual, count = Counter(shapes).most_common(1)[0]
    is_odd = np.array([shape != usual or count == 1 for shape in shapes])
    is_named = np.array(
        [odd and sounds_like_summary(x) for odd, x in zip(is_odd, labels, strict=True)]
    )
    if len(plain := np.flatnonzero(~is_named)) < 2:
        return []
    from_end = np.minimum(np.arange(n), np.arange(n)[::-1])
    X, is_summary, last = X.reshape(n, -1)[:, :_CELLS], np.zeros(n, bool), -1
    low, high = np.fmin.reduce(X[plain]), np.fmax.reduce(X[plain])
    for i in np.flatnonzero(is_named | (is_odd & (from_end < _EDGE)) | (from_end == 0)).tolist():
        if options.keeps(labels[i]):
            continue
        is_far = _is_far(X[i], low, high, margin=max(2, 50 / len(plain)))
        is_summary[i] = is_named[i] and (is_far or bool(_SPECIFICATION.fullmatch(labels[i])))
        runs = [np.arange(last + 1, i)] if is_named[i] and i - last <= _LONGEST_RUN else []
        if from_end[i] < _EDGE:
            runs += [plain, np.flatnonzero(~is_odd), *[np.arange(i)] * (2 * i > n)]
        for run in runs:
            if not is_summary[i] and len(run := run[~is_summary[run] & (run != i)]) > 1:
                with warnings.catch_warnings(action="ignore"):  # of constant and empty cells
                    is_summary[i] = _is_statistic(X[i], X[run], labels[i], is_odd[i])
        last = i if is_summary[i] else last
    return [labels[i] for i in np.flatnonzero(is_summary).tolist()]
