"""What the command line says on standard error."""

import re
import sys

from jaxpmr._internal.basics import printable

#: What the library advises, and what can be done about it here.
_FLAGS = {
    r"\b(missing|criterion|family|basis)='(\w+)'": r"--\1 \2",
    r"\b(order|precision)=(?=\w)": r"--\1 ",
    r"\b(order|precision)=|^(order|precision)(?= has no effect)": r"--\1\2",
    r"\bgroups=|^groups(?= has no effect)": "--group",
    r"^key(?= has no effect)": "--seed",
    "give it weight 0": "leave it out with --where",
    "set them to NaN": "name them with --na",
    "make it NaN": "name it with --na",
    "pass each once, with its count in weights=": "give them one label in a column, for --group",
    "Average neighbouring indices": "Cut fewer slices, leave some out with --ignore",
    r"Pass (?=symmetric=True)": "In Python, pass ",
    "predict_interval gives": "The intervals of 'jaxpmr predict' have",
    "raise max_iter": "try fewer variables, or another --criterion",
}


def tell(message: object, prefix: str = "") -> None:
    """One line on standard error, which leaves standard output to the result."""
    text = " ".join(str(message).split())
    print(prefix + printable(text), file=sys.stderr)


def with_flags(text: str) -> str:
    """A caution of the library's, with flags in place of the keywords that it names."""
    for keyword, flag in _FLAGS.items():
        text = re.sub(keyword, flag, text)
    return text
