"""Colours that survive colour blindness, and labels that stay text."""

import textwrap
from typing import Any

from torchmivor._views.wording import printable, shortened

REGION, BOUNDARY, CURVE, FAINT = "#F8DDB0", "#D55E00", "#0072B2", "#999999"
FAILING, FORBIDDEN = "#882255", "#E4E4E4"
FAILING_AREA: dict[str, Any] = {
    "facecolor": "none",
    "edgecolor": FAILING,
    "hatch": "//",
    "linewidth": 0,
    "label": "runs fail",
}
FORBIDDEN_AREA: dict[str, Any] = {"color": FORBIDDEN, "label": "not allowed"}
LARGEST = 1e300
"""Matplotlib's ticks overflow near the largest float."""
_COLOURS = (CURVE, "#009E73", "#CC79A7", "#000000", "#56B4E9")
_DASHES = ("--", "-.", ":", "-")
# A longer label would squeeze the picture out of its figure.
_LINE, _LONGEST = 34, 96


def nth_line(index: int) -> dict[str, str]:
    """One of 20 looks, which differ in print too."""
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def label(text: str, width: int = _LINE, length: int = _LONGEST) -> str:
    """Text that Matplotlib will not read as a formula, nor hide for its leading underscore."""
    lines = textwrap.fill(shortened(printable(text), length), width, break_on_hyphens=False)
    return (" " if lines.startswith("_") else "") + lines.replace("$", r"\$")
