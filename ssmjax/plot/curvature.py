"""The curvature along each slave mode."""

import numpy as np

from ssmjax.errors import InputError
from ssmjax.manifold import Curvature
from ssmjax.modal import is_ritz_label
from ssmjax.plot.axes import Axes, axes, require_drawable, require_single
from ssmjax.plot.look import BLUE, ORANGE, Style, frequency_unit
from ssmjax.selection import Selection

# This many slaves are named at most, and only those that have this share of the whole.
_MOST_NAMED, _LEAST_SHARE = 6, 0.05
_ADDED: Style = {"linestyle": "", "marker": "D", "markersize": 5, "zorder": 4}
_LEFT_OUT: Style = {"linestyle": "", "marker": "o", "markersize": 3.5, "zorder": 3}
_NOTE: Style = {"textcoords": "offset points", "fontsize": "small", "zorder": 2.5}
_NOTE["bbox"] = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}


def _first_curvature(source: Curvature | Selection) -> tuple[Curvature, tuple[int, ...]]:
    """The curvature to draw, and the modes that were added for it."""
    if isinstance(source, Curvature):
        return source, ()
    for step in source.rounds:
        if step.curvature is not None:
            return step.curvature, step.added
    raise InputError(
        f"No round of this selection computed a curvature. {source.message} Start from fewer "
        "modes, or draw `curvature(spectral_submanifold(system, masters))`."
    )


def curvature(
    curvature: Curvature | Selection, *, hertz: bool = False, ax: "Axes | None" = None
) -> Axes:
    """The size of the curvature along each slave, over its mode number.

    Ritz vectors have no mode number, so with any among the slaves it is over the frequency.

    Args:
        curvature: A `Curvature`; or a `Selection`, for its first curvature with the modes that
            this added picked out. A later one is `selection.rounds[i].curvature`.
        hertz: Show any frequencies in Hz.

    >>> import ssmjax as sj
    >>> curvature(sj.select_modes(sj.models.three_mass(), initial=[0])).get_xlabel()
    'Slave mode number (from 1)'
    """
    from matplotlib.ticker import MaxNLocator

    require_drawable(curvature, (Curvature, Selection), "curvature")
    selected = isinstance(curvature, Selection)
    found, added = _first_curvature(curvature)
    require_single(found.directional.ndim > 1, "curvature")
    sizes, slaves = np.abs(np.asarray(found.directional)), np.array(found.slaves, int)
    if not np.isfinite(sizes).all():
        raise InputError("The curvature is NaN. Compute it outside `jit` and `vmap` to see why.")
    by_frequency = any(is_ritz_label(slave, found.first_ritz) for slave in found.slaves)
    unit = frequency_unit(hertz)
    x = np.asarray(found.slave_frequencies) / unit.size if by_frequency else slaves + 1
    picked = np.isin(slaves, added)

    ax = axes(ax)
    for part, colour, name, look in (
        (picked, ORANGE, "added", _ADDED),
        (~picked, BLUE, "left out" if selected else None, _LEFT_OUT),
    ):
        if part.any():
            ax.vlines(x[part], 0, sizes[part], colour)
            ax.plot(x[part], sizes[part], color=colour, label=name, clip_on=False, **look)
    shares = sizes / (sizes.sum() or 1)
    for place in np.argsort(-sizes)[:_MOST_NAMED]:
        if shares[place] >= _LEAST_SHARE and (picked[place] or not selected):
            name = f"{unit.symbol} = {x[place]:.5g}" if by_frequency else f"mode {x[place]}"
            ax.annotate(f"{name}: {shares[place]:.0%}", (x[place], sizes[place]), (6, 2), **_NOTE)
    if by_frequency:
        ax.set(xscale="log" if x.min() > 0 else "symlog")
        ax.set(xlabel=f"Slave frequency {unit.symbol} ({unit.name})")
    else:
        ax.set(xlabel="Slave mode number (from 1)")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
        if len(x):
            ax.update_datalim([(x.min() - 0.5, 0), (x.max() + 0.5, 0)])
    ax.margins(y=0.1)
    ax.set_ylim(bottom=0, auto=None)
    ax.set(ylabel="Absolute directional curvature")
    if selected:
        ax.legend(frameon=False)
    return ax
