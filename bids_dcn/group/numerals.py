"""Numbers as people write them: with a decimal point or comma, and perhaps grouped in thousands."""

import math
import re
from collections.abc import Iterable

_PLAIN = re.compile(r"[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([., '’])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)[.,][0-9]+)?")


def is_numeral(text: str) -> bool:
    text = text.replace("−", "-")
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The marks that some of these numerals can only be using as a decimal mark."""
    marks = set()
    for text in filter(is_numeral, texts):
        if not _is_ambiguous(text):
            marks |= set(_without_thousands(text)) & set(".,")
    return marks


def parse_numeral(text: str, marks: set[str]) -> float | None:
    """A numeral's value, or None if it is in doubt.

    Forms such as ``1,234`` and ``1.234`` are read only if their mark is the one in ``marks``.
    """
    if not _is_ambiguous(text):
        text = _without_thousands(text)
    elif marks != set(text) & set(".,"):
        return None
    value = float(text.replace("−", "-").replace(",", "."))
    return value if math.isfinite(value) else None


def _is_ambiguous(text: str) -> bool:
    text = text.replace("−", "-")
    return bool(_PLAIN.fullmatch(text) and _GROUPED.fullmatch(text))


def _without_thousands(text: str) -> str:
    grouped = _GROUPED.fullmatch(text.replace("−", "-"))
    return text.replace(grouped[1], "") if grouped else text
