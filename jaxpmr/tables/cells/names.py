"""What a header or a label says about its column."""

import fnmatch
import re
import unicodedata
from collections.abc import Collection, Sequence

from jaxpmr._internal.basics import listing
from jaxpmr.tables.table import TableError

STAGE_WORDS = "stage|step|phase|station|machine|stand|slice"
#: Header names that give a column its part. The second pattern counts only if the first finds none.
USUAL_NAMES = {
    "sample": (
        "(sample|batch)(id|no|nr|number|name)?|id",
        "(lot|run|unit|wafer|part|product|serial|coil)(id|no|nr|number)?",
    ),
    "variable": ("(variable|sensor|tag|parameter|signal|channel|feature)(id|name)?", "var|name"),
    "stage": (f"({STAGE_WORDS})(id|no|nr|number|name)?", "time|timepoint"),
    "value": ("value", "val|reading|measurement"),
}
PLACE_WORDS = (
    f"{STAGE_WORDS}|zone|section|segment|chamber|tank|reactor|oven|furnace|pass|layer|position|pos"
    "|unit|module|cell|op|operation|day|week|hour|time|cycle|period|stufe|schritt|[eé]tape|etapa|fase"
)
_PROCESS = (
    r"(pre|post|re)?(heat|hold|cool|mix|dry|fill|charg|discharg|react|soak|ramp|cur|wash|rins|etch"
    r"|anneal|quench|bak|start|end|begin|mid|middle|early|late|final|initial|before|after)(e|ing)?"
)
_MEASURE = (
    r".*(temp|pressure|druck|flow|speed|level|torque|power|current|voltage|humid|moist|viscos|rpm"
    r"|weight|force|vibration|density|thickness|tension).*|ph|press|(sensor|tag|var|signal|channel)\d+"
)
_UNIT = (
    r"[%‰°º].*|deg.*|[cfk]|[kmµμunchgd]?(g|m|l|s|a|v|w|n|j|t|pa|hz|bar|wh|nm|mol)[23²³]?|ba?r[ag]"
    r"|psi[ag]?|rpm|pp[mb]|ph|min|sec|hr?|lbs?|ft|in|gal|[gl]pm|s?cfm|sccm|m?torr|atm|cp|pct|percent"
    r"|[^/ ]{1,5}/[^/ ]{1,5}"
)


def tidy(text: str) -> str:
    """One spelling for text that looks the same: composed accents, and single plain spaces."""
    return " ".join(
        unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "").split()
    )


def squeezed(name: str) -> str:
    """Only the letters and digits, in lower case."""
    return re.sub(r"[\W_]", "", name.casefold())


def words(name: str) -> list[str]:
    """``ClockTime`` and ``clock_time`` are both the words clock and time."""
    return re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def shape_of(label: str) -> str:
    """What ``B01`` and ``B27`` share."""
    return re.sub(r"\d+", "0", label)


def is_nameless(name: str) -> bool:
    """Whether a reader made this header up, as for a saved index."""
    return bool(re.fullmatch(r"column \d+|unnamed:? \d+|level_0|\.\.\.\d+", name, re.IGNORECASE))


def is_unit(text: str) -> bool:
    """Whether this is a common unit of measure."""
    return bool(re.fullmatch(_UNIT, text.strip("()[] "), re.IGNORECASE))


def unit_key(unit: str) -> str:
    """What spellings of one unit share: ``°C``, ``degC`` and ``C``."""
    return re.sub(r"^(deg(rees?)?|[°º])| ", "", unit.casefold())


def split_unit(name: str) -> tuple[str, str]:
    """``Temp_1 (C)`` as ``Temp_1`` and ``C``. A number in brackets is no unit."""
    found = re.fullmatch(r"(.+?)[ _]?(?:\(([^()]+)\)|\[([^\[\]]+)\])", name)
    if found and not (unit := (found[2] or found[3]).strip()).isdigit():
        return found[1], unit
    found = re.fullmatch(r"(.+?)(?:, | / |[ _])([%°]\S*|deg ?[CF])", name)
    return (found[1], found[2]) if found else (name, "")


def bare(name: str) -> str:
    """What spellings of one name share: neither letter case nor a unit."""
    return split_unit(name)[0].casefold()


def lookup(name: str, names: Collection[str]) -> str | None:
    """The one of ``names`` that ``name`` means, ignoring case and units if that leaves no doubt."""
    name = tidy(name)
    if name in names:
        return name
    for key in (str.casefold, bare):
        if len(matches := [n for n in names if key(n) == name.casefold()]) == 1:
            return matches[0]
    return None


def find(name: str, names: Collection[str], what: str, flag: str) -> str:
    """As :func:`lookup`, or an error."""
    if (found := lookup(name, names)) is None:
        raise TableError(
            f"There is no {what} {tidy(name)!r} ({flag}). Found: {listing(names, 10)}."
        )
    return found


def matching(pattern: str, names: Collection[str]) -> list[str]:
    """The name that ``pattern`` is, or else those that it matches with ``*`` and ``?``."""
    if (found := lookup(pattern, names)) is not None:
        return [found]
    return [n for n in names if fnmatch.fnmatchcase(n.casefold(), tidy(pattern).casefold())]


def template(pattern: str, flag: str, greedy: str = "") -> re.Pattern[str]:
    """``Machine{stage}_{variable}`` as an expression with named groups; or one that has them."""
    pieces = re.split(r"\{([^\W\d]\w*)\}", pattern)
    if len(pieces) > 1:
        pattern = "".join(
            f"(?P<{piece}>.+{'?' * (piece != greedy)})"
            if i % 2
            else ".*?".join(map(re.escape, piece.split("*")))
            for i, piece in enumerate(pieces)
        )
    try:
        return re.compile(pattern, re.IGNORECASE)
    except re.error as error:
        raise TableError(f"{flag} is not a valid expression: {error}.") from error


def usual_columns(role: str, names: Collection[str]) -> list[str]:
    """The columns whose names suggest this part."""
    for pattern in USUAL_NAMES[role]:
        if found := [name for name in names if re.fullmatch(pattern, squeezed(bare(name)))]:
            return found
    return []


def stage_likeness(labels: Sequence[str]) -> int:
    """Above 0 if most of the labels sound like stages, and below if they sound like variables."""
    for pattern, score in [
        (rf"({PLACE_WORDS})?\d+|({PLACE_WORDS})[a-z]|t\d+[a-z]+", 2),
        (_PROCESS, 1),
        (_MEASURE, -1),
    ]:
        if 2 * sum(bool(re.fullmatch(pattern, squeezed(label))) for label in labels) >= len(labels):
            return score
    return 0


def counting_order(label: str) -> list[int | str]:
    """A sort key under which ``B2`` comes before ``B10``."""
    pieces = re.split(r"(\d+)", label.casefold())
    return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)]
