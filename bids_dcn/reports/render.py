"""Filling the Jinja templates. Every value is escaped, so users' text stays text."""

import base64
import math
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from bids_dcn import __version__

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#e69f00", "#56b4e9", "#009e73", "#cc79a7", "#0072b2", "#d55e00", "#f0e442", "#999999")


def render(template: str, **values: Any) -> str:
    """The text of a template in ``templates/``."""
    return _environment().get_template(template).render(version=__version__, **values)


def data_uri(content: bytes, media_type: str) -> str:
    """A file's content as an address, so that a page needs nothing beside it."""
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def format_number(value: float | None, digits: int = 3) -> str:
    """A number to ``digits`` significant digits, or to the unit if it has more before the point."""
    if value is None or not math.isfinite(value):
        return "n/a"
    if value == 0:
        return "0"
    decimals = max(digits - 1 - math.floor(math.log10(abs(value))), 0)
    text = f"{value:,.{decimals}f}" if decimals <= digits + 3 else f"{value:.{digits - 1}e}"
    return text.replace("-", "−")


def format_fixed(value: float | None, decimals: int = 2) -> str:
    """A number without a unit, such as a correlation."""
    if value is None or not math.isfinite(value):
        return "n/a"
    return f"{value:z.{decimals}f}".replace("-", "−")


def format_p(value: float | None) -> str:
    """A probability, as journals print it."""
    if value is None or not math.isfinite(value):
        return "n/a"
    return "< 0.001" if value < 0.001 else f"{value:.3f}"


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("bids_dcn.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=format_number, fixed=format_fixed, p=format_p, colour=colour)
    return environment
