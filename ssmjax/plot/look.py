"""The colours, line styles and units that the plots share."""

import math
from typing import Any, NamedTuple

# Matplotlib's line properties.
Style = dict[str, Any]

# Okabe and Ito's colours, which stay apart under each kind of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, ORANGE = COLOURS[:2]
GREY = "0.4"
DIVERGING = "RdBu_r"


class Unit(NamedTuple):
    """A unit of frequency, whose `size` is in rad per unit time."""

    symbol: str
    name: str
    size: float


def frequency_unit(hertz: bool) -> Unit:
    return Unit("f", "Hz", math.tau) if hertz else Unit("ω", "rad per unit time", 1)


def dashes(width: float = 1.5) -> Style:
    """Dashes of one length at any width, so that a thin curve can lie on a wide one."""
    return {"linestyle": (0, (4.5 / (width or 1), 3 / (width or 1)))}
