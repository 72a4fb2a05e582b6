"""The curve of a bifurcation, as a map of where a part jumps."""

from typing import Any

import numpy as np

from ssmjax.errors import InputError
from ssmjax.plot.axes import Axes, axes, require_drawable, require_single
from ssmjax.plot.curves import add_curve, add_legend, subjects
from ssmjax.plot.look import Style, frequency_unit
from ssmjax.response import Locus

_ONSET: Style = {"marker": "o", "markersize": 5, "markerfacecolor": "white", "linestyle": ""}


def locus(
    locus: Locus,
    hertz: bool = False,
    *,
    label: object = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> Axes:
    """The force at which a bifurcation occurs, over the frequency, with its onset marked.

    Where the curve has both of its sides, what lies between them is shaded. For folds, that is
    where the part has two stable orbits and can jump between them.

    Args:
        hertz: Show the frequency in Hz.
        label: For the legend. The default is the kind of bifurcation.
        style: Matplotlib's line properties, such as `color` and `linewidth`.
    """
    require_drawable(locus, (Locus,), "locus")
    require_single(locus.mask.ndim > 1, "locus")
    unit, real, onset = frequency_unit(hertz), np.asarray(locus.mask), locus.onset
    x, y = np.asarray(locus.frequency)[real] / unit.size, np.asarray(locus.amplitude)[real]
    ax, names = axes(ax), (f"Frequency ({unit.name})", "Forcing amplitude")
    if set(subjects(ax)) - {names}:
        raise InputError(
            "These axes hold another kind of curve, or another unit. Draw each kind on its own "
            "`ax=`, and pass `hertz=` to every call or to none."
        )
    label = locus.kind.replace("_", " ") if label is None else label
    line = add_curve(ax, names, label if locus.complete else f"{label} (incomplete)", (x, y), style)
    if len(y) and np.isclose(y[0], y[-1], atol=0):
        ax.fill(x, y, color=line.get_color(), alpha=0.15, linewidth=0)
    if onset is not None:
        ax.plot(
            float(onset.frequency) / unit.size, onset.amplitude, color=line.get_color(), **_ONSET
        )
    ax.set(xlabel=names[0], ylabel=names[1])
    add_legend(ax, {} if onset is None else {"onset": _ONSET})
    return ax
