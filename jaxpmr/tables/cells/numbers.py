"""Cells to numbers, whichever decimal mark the file uses. What is in doubt is refused."""

import contextlib
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxpmr.tables.cells.durations import in_hours
from jaxpmr.tables.cells.keys import Keys
from jaxpmr.tables.cells.names import is_unit
from jaxpmr.tables.cells.sheet import UNSAVED, Sheet, is_text, mask
from jaxpmr.tables.table import TableError, flag

MISSING = ["", "na", "n/a", "#n/a", "nan", "null", "none", "-", "?", "<na>"]
SPREADSHEET_ERROR = r"#[^ ]+[!?]|#(n/?[adv]|error|getting_data)|#+|err:\d+"
#: What historians, loggers and spreadsheets write in place of a reading.
_NO_READING = (
    rf"^({SPREADSHEET_ERROR}|bad([ _:(-].*|[a-z]{{4,}})?|\[-\d+\] .*|[-*?._\x{{2013}}\x{{2014}}]+"
    r"|-?1\.#(ind|qnan)\d*|-nan(\(ind\))?|n\. ?a\.?|k\. ?a\.?|\\n|\(null\)|nil|missing|unknown"
    r"|err(or)?|fault|invalid|uncertain|questionable|overflow|offline|shutdown|configure"
    r"|(i/?o )?time ?out|no (good )?(data|value|result|sample|signal|reading)|not (a number"
    r"|available|connect(ed)?)|(comm|calc|sensor|scan)s? ?(fail(ed|ure)?|error|off)|failed"
    r"|(over|under|out of) ?range|out of serv(ice)?|pt created|intf shut|arc off-?line|unit down)$"
)
_TRUTHS = {"false": "0", "true": "1"}
_PAIRS = (
    "off/on no/yes closed/open close/opened stopped/running stop/run inactive/active "
    "disabled/enabled aus/ein nein/ja falsch/wahr faux/vrai non/oui falso/verdadero"
)
_SWITCHES = _TRUTHS | {
    word: str(state) for pair in _PAIRS.split() for state, word in enumerate(pair.split("/"))
}
_SPACES = "[ \u00a0\u202f\u2009'\u2019]"
_EITHER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"  # 1.234 may be a fraction or a thousand
_NARROW = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # from full-width forms
_LONGEST, _DIGITS = 100, 12  # characters of a number; decimals of a duration in hours
_CURRENCY = "[$€£¥]"
_SUFFIX = rf"^(?P<number>.*?\d){_SPACES}?(?P<unit>[%‰°€$£]\S*|[^\d\s.,+-][^\s]*)$"


class Values(NamedTuple):
    """A column of numbers."""

    name: str
    values: np.ndarray  #: NaN where a cell is missing
    units: Keys | None  #: the unit that each cell carried, if any did
    words: Counter[str]  #: the error words and codes that count as missing


def _grammar(mark: str) -> str:
    decimal, thousands = (r"\.", ",") if mark == "." else (",", r"\.")
    indian = r"|[1-9]\d?(,\d\d)+,\d{3}" * (mark == ".")
    whole = rf"(\d+|[1-9]\d{{0,2}}(({thousands}|{_SPACES})\d{{3}})+{indian})"
    return rf"^[+-]?({whole}({decimal}\d*)?|{decimal}\d+)(e[+-]?\d+)?$"


_NUMBER = f"{_grammar('.')}|{_grammar(',')}"


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    """A mask of the cells in which a regular expression is found."""
    return mask(pc.match_substring_regex(cells, pattern))


def is_number(text: str) -> bool:
    """Whether one cell is a plain number."""
    return bool(re.match(_NUMBER, text.strip().lower().replace("\u2212", "-")))


def as_number(text: str) -> float | None:
    """A number as it is typed in a flag, with either decimal mark."""
    with contextlib.suppress(ValueError):
        return float(text.replace(",", ".").replace("\u2212", "-"))
    return None


def _respelled(cell: str, switches: dict[str, str], clock_times: bool) -> tuple[str, str]:
    """The number in a cell that is not plainly one, and its unit."""
    if len(cell) > _LONGEST:
        return cell, ""
    if (clock_times or "day" in cell) and (duration := in_hours(cell)):
        return f"{round(duration[0] * 10**_DIGITS)}e-{_DIGITS}", duration[
            1
        ]  # it has no decimal mark
    text, unit = re.sub("[\u2212\u2013](?=.)", "-", cell.translate(_NARROW)).removeprefix("'"), ""
    if quoted := re.fullmatch(r'="(.*)"', text):
        text = quoted[1]
    if bracketed := re.fullmatch(r"\((.*\d.*)\)|(.*\d)-", text):  # as accountants write a minus
        text = "-" + (bracketed[1] or bracketed[2])
    if priced := re.fullmatch(rf"(-?)({_CURRENCY})\s?(.+)", text):
        text, unit = priced[1] + priced[3], priced[2]
    elif not is_number(text) and (found := re.match(_SUFFIX, text)):
        # 1A and 3rd are labels: a unit is one of the well-known ones, and not a lone letter.
        apart = len(found["unit"]) > 1 or len(found["number"]) + 1 < len(text)
        if re.match(f"[%‰°]|{_CURRENCY}", found["unit"]) or (apart and is_unit(found["unit"])):
            text, unit = found["number"], found["unit"]
    return (text.lower(), unit) if is_number(text) else (switches.get(text.lower(), cell), "")


def _spelled_out(
    typed: pa.Array, na: Sequence[str], switches: dict[str, str], clock_times: bool = False
) -> tuple[pa.Array, list[str] | None, np.ndarray]:
    """Cells as bare numbers or null; their units; and a mask of those that say "no reading".

    With ``clock_times``, 21:30 is a length of time.
    """
    cells = pc.utf8_lower(typed)
    coded = mask(pc.is_in(cells, pa.array([code.strip().lower() for code in na], cells.type)))
    empty = ~mask(pc.invert(pc.is_in(cells, pa.array(MISSING, cells.type))))
    odd, units = ~(matches(cells, _NUMBER) | empty | coded | mask(cells.is_null())), None
    if odd.any():
        coded = coded | (odd & matches(cells, _NO_READING))
    if (odd := odd & ~coded).any():
        pairs = [_respelled(cell, switches, clock_times) for cell in typed.filter(odd).to_pylist()]
        cells = pc.replace_with_mask(
            cells, pa.array(odd), pa.array([p[0] for p in pairs], cells.type)
        )
        if any(unit for _, unit in pairs):
            found = iter(pairs)
            units = [next(found)[1] if is_odd else "" for is_odd in odd]
    return pc.if_else(empty | coded, None, cells), units, coded


def share_of_numbers(cells: pa.Array, na: Sequence[str] = (), *, switches: bool = True) -> float:
    """Of the cells that are not missing, the share that are numbers; NaN if there are none."""
    if not is_text(cells):
        return 1.0
    cells = _spelled_out(cells, na, _SWITCHES if switches else _TRUTHS)[0].drop_null()
    return float(matches(cells, f"{_NUMBER}|^{UNSAVED}$").mean()) if len(cells) else np.nan


def _floats(cells: pa.Array) -> np.ndarray:
    return pc.cast(cells, pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _plain(sheet: Sheet, name: str) -> np.ndarray | None:
    """The quick way, for a column that is numbers already or is certain to use decimal points."""
    head = sheet.column(name, np.arange(min(len(sheet), 200)))
    if not is_text(head):
        return sheet.map(name, _floats)
    proven = (matches(head, r"\.") & ~matches(head, _EITHER)).any()
    if sheet.decimal == "," or not (proven or sheet.decimal == "." or sheet.point_by_default):
        return None
    try:
        values = sheet.map(name, _floats)
    except pa.ArrowInvalid:
        return None
    sheet.marks_seen.update("." * bool(proven))
    return values


class _Distinct:
    """The different cells of a text column, each of which is parsed once."""

    def __init__(self, sheet: Sheet, name: str, tags: Keys | None) -> None:
        encoded = sheet.column(name).fill_null("").dictionary_encode()
        self.sheet, self.name, self.tags = sheet, name, tags
        self.typed, self.codes = encoded.dictionary, encoded.indices.to_numpy()
        self.cells, self.units, self.coded = _spelled_out(self.typed, sheet.na, _SWITCHES, True)

    def row(self, among: np.ndarray) -> int:
        return int(among[self.codes].argmax())

    def cell(self, among: np.ndarray) -> str:
        return self.sheet.cell(self.name, self.row(among))

    def refuse(self, unreadable: np.ndarray) -> TableError:
        sheet, row = self.sheet, self.row(unreadable)
        if (text := sheet.text(self.name, row)) == UNSAVED:
            return sheet.unsaved(self.name, row)
        advice, lines = "Mend or empty the cell", unreadable[self.codes]
        if self.tags is not None and lines[self.tags.codes == self.tags.codes[row]].mean() > 0.5:
            advice = f"Leave its variable out with {flag('ignore', self.tags.labels[self.tags.codes[row]])}"
        elif is_number(text):
            advice = "Mend the cell, or state the other mark"
        elif lines.mean() < 0.5 and unreadable.sum() <= 5:
            codes = flag("na", *self.typed.filter(unreadable).to_pylist())
            advice += f", or pass {codes} if it means no value"
        stated = f" with the decimal mark {sheet.decimal!r}" if sheet.decimal else ""
        return TableError(f"{self.cell(unreadable)} is not a number{stated}. {advice}.")

    def own_mark(self) -> str | None:
        """The decimal mark that these cells prove, if any."""
        fits = {mark: matches(self.cells, _grammar(mark)) for mark in self.sheet.decimal or ".,"}
        unreadable = mask(self.cells.is_valid()) & ~np.logical_or.reduce(list(fits.values()))
        if unreadable.any():
            raise self.refuse(unreadable)
        if self.sheet.decimal:
            return self.sheet.decimal
        proofs = {mark: fits[mark] & ~fits[other] for mark, other in [(".", ","), (",", ".")]}
        proofs = {mark: among for mark, among in proofs.items() if among.any()}
        if len(proofs) > 1:
            point, comma = map(self.cell, proofs.values())
            raise TableError(f"Decimal marks are mixed: {point}, but {comma}.")
        self.sheet.marks_seen.update(proofs)
        return next(iter(proofs), None)

    def borrowed_mark(self) -> str:
        """The mark for cells that prove none, taken from the rest of the file."""
        doubtful = matches(self.cells, _EITHER)
        if len(self.sheet.marks_seen) == 1:
            return next(iter(self.sheet.marks_seen))
        if not doubtful.any() or (
            self.sheet.point_by_default and not matches(self.cells, ",").any()
        ):
            return "."
        raise TableError(
            f"{self.cell(doubtful)} is ambiguous: its mark may be a decimal or a thousands "
            "separator. Pass --decimal '.' or --decimal ','."
        )

    def parsed(self, mark: str) -> Values:
        others = f"{_SPACES}|^\\+|" + ("," if mark == "." else r"\.")
        bare = pc.replace_substring_regex(self.cells, others, "")
        values = _floats(pc.replace_substring(bare, ",", "."))[self.codes]
        counts = np.bincount(self.codes)[self.coded].tolist() if self.coded.any() else []
        words = Counter(dict(zip(self.typed.filter(self.coded).to_pylist(), counts, strict=True)))
        units = None if self.units is None else Keys.of(self.units)
        units = units and units._replace(codes=units.codes[self.codes])
        if units is not None:  # 45% beside 0.45, or 12 bar beside 12, may be on another scale
            rows = np.flatnonzero(np.nan_to_num(values))
            tags = np.zeros(len(rows), int) if self.tags is None else self.tags.codes[rows]
            first = np.zeros(tags.max(initial=0) + 1, int)
            first[tags[::-1]] = rows[::-1]
            if (differs := units.codes[rows] != units.codes[first[tags]]).any():
                odd, usual = rows[differs.argmax()], first[tags[differs.argmax()]]
                raise TableError(
                    f"{self.sheet.cell(self.name, odd)} is not a number in the same unit as "
                    f"{self.sheet.cell(self.name, usual)}. Write them alike."
                )
        return Values(self.name, values, units, words)


def each_column(sheet: Sheet, names: Sequence[str], tags: Keys | None = None) -> Iterator[Values]:
    """The columns as numbers, one at a time. Those that prove no decimal mark come last.

    ``tags`` are the lines' variables, if one column holds several.
    """
    waiting = []
    for name in names:
        if (quick := _plain(sheet, name)) is not None:
            yield _checked(sheet, Values(name, quick, None, Counter()))
        elif mark := (distinct := _Distinct(sheet, name, tags)).own_mark():
            yield _checked(sheet, distinct.parsed(mark))
        else:
            waiting.append(name)
    for name in waiting:
        distinct = _Distinct(sheet, name, tags)
        yield _checked(sheet, distinct.parsed(distinct.borrowed_mark()))


def numbers(sheet: Sheet, name: str) -> Values:
    """One column as numbers. If need be, the other columns tell its decimal mark."""
    if not (sheet.marks_seen or sheet.decimal):
        for cells in filter(is_text, map(sheet.some, sheet.names[:50])):
            point, comma = (matches(cells, _grammar(mark)) for mark in ".,")
            sheet.marks_seen.update(
                "." * bool((point & ~comma).any()), "," * bool((comma & ~point).any())
            )
    return next(each_column(sheet, [name]))


def _checked(sheet: Sheet, found: Values) -> Values:
    for code in sheet.na:
        if (number := as_number(code)) is not None and (hit := found.values == number).any():
            found.words[code] += int(hit.sum())
            found = found._replace(values=np.where(hit, np.nan, found.values))
    if (infinite := np.isinf(found.values)).any():
        row = infinite.argmax()
        raise TableError(
            f"{sheet.cell(found.name, row)} is infinite. Mend or empty the cell, or pass "
            f"{flag('na', sheet.text(found.name, row))}."
        )
    return found
