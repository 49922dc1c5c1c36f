"""The figures of the dcn-b0 model card."""

from typing import NamedTuple


class Figure(NamedTuple):
    """A row of the card's table."""

    measure: str
    target: str
    found: str
