"""What every plot shares: colours, units, new axes, and the check of what is to be drawn."""

import math
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from ssmjax.errors import InputError
from ssmjax.numerics import is_traced

if TYPE_CHECKING:
    import matplotlib.axes

Axes: TypeAlias = "matplotlib.axes.Axes"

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


def axes(ax: "Axes | None", size: tuple | None = None, projection: str | None = None) -> Axes:
    """The axes that were passed, or those of a new figure."""
    import matplotlib.axes

    if ax is None:
        import matplotlib.pyplot as plt

        return plt.figure(figsize=size, layout="constrained").add_subplot(projection=projection)
    if not isinstance(ax, matplotlib.axes.Axes):
        raise InputError(f"ax is a {type(ax).__name__}. Pass one Matplotlib Axes, or leave it out.")
    return ax


def require_drawable(value: object, kinds: tuple[type, ...], caller: str) -> None:
    if not isinstance(value, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(
            f"`plot.{caller}` cannot draw this {type(value).__name__}. Pass it a result of type "
            f"{wanted}."
        )
    if is_traced(value):
        raise InputError(
            f"`plot.{caller}` cannot draw inside `jit`, `vmap` or `grad`. Return the result, and "
            "draw it outside."
        )


def require_single(batched: bool, caller: str) -> None:
    if batched:
        raise InputError(
            f"`plot.{caller}` was given a batch. Pick one with "
            "`jax.tree.map(lambda x: x[i], batch)`."
        )
