"""The SSM as a surface over one master mode's phase plane."""

from typing import Any

import numpy as np

from ssmjax.errors import InputError
from ssmjax.manifold import SpectralSubmanifold
from ssmjax.modal import is_ritz_label
from ssmjax.numerics import ScalarLike, real_scalar, require_positive, whole_number
from ssmjax.plot.axes import Axes, axes, require_drawable, require_single
from ssmjax.plot.look import DIVERGING

# By default the surface ends where the slave reaches this part of the master's amplitude.
_DEPARTURE = 0.1


def _place(mode: int, among: tuple[int, ...], name: str) -> int:
    """Where a mode stands among the masters or the slaves."""
    if whole_number(mode, name, 0) not in among:
        listed = list(among) if len(among) <= 12 else f"those in `manifold.{name}s`"
        raise InputError(f"Mode index {mode} is not a {name} of this SSM. Choose from {listed}.")
    return among.index(mode)


def manifold(
    manifold: SpectralSubmanifold,
    slave: int | None = None,
    *,
    master: int | None = None,
    amplitude: ScalarLike | None = None,
    ax: "Axes | None" = None,
) -> Axes:
    """One slave's modal displacement over one master's displacement and velocity.

    The other masters are at rest. This is a surface, or filled contours if `ax` is not 3D.

    Args:
        slave: Its mode index. The default is the one that this master moves most.
        master: Its mode index. The default is the first.
        amplitude: The master's largest modal displacement. By default the slave that moves most
            reaches a tenth of it, so that all slaves are drawn over the same region.

    >>> import ssmjax as sj
    >>> manifold(sj.spectral_submanifold(sj.models.three_mass(), [0])).get_title()
    'Mode 3 over mode 1 (numbers from 1)'
    """
    from matplotlib.ticker import MaxNLocator

    require_drawable(manifold, (SpectralSubmanifold,), "manifold")
    require_single(manifold.linear.ndim > 2, "manifold")
    if not manifold.slaves:
        raise InputError("Every mode is a master, so there is no slave to draw. Use fewer masters.")
    own = 0 if master is None else _place(master, manifold.masters, "master")
    plane = [own, own + len(manifold.masters)]
    # In these units the master's free oscillations are circles.
    units = np.array([1, np.sqrt(-np.asarray(manifold.linear)[plane[1], own]) or 1])
    forms = np.asarray(manifold.coefficients)[:, plane][:, :, plane] * np.outer(units, units)
    if not np.isfinite(forms).all():
        raise InputError("The SSM is NaN. Compute it outside `jit` and `vmap` to see why.")
    heights = np.linalg.norm(forms, 2, axis=(1, 2))
    place = heights.argmax() if slave is None else _place(slave, manifold.slaves, "slave")
    if amplitude is None:
        amplitude = _DEPARTURE / (heights.max() or _DEPARTURE)
    require_positive(amplitude := float(real_scalar(amplitude, "amplitude")), "amplitude")

    radius, angle = np.meshgrid(np.linspace(0, amplitude, 25), np.linspace(0, 2 * np.pi, 97))
    state = radius * np.stack([np.cos(angle), np.sin(angle)])
    height = np.einsum("i...,ij,j...->...", state, forms[place], state)
    x, v = units[:, None, None] * state
    limit = heights[place] * amplitude**2 or 1

    name = f"mode {manifold.slaves[place] + 1}"
    if is_ritz_label(manifold.slaves[place], manifold.first_ritz):
        name = f"slave at frequency {float(manifold.slave_frequencies[place]):.5g}"
    number, vertical = manifold.masters[own] + 1, f"{name.capitalize()} displacement"
    drawn: Any = axes(ax, projection="3d")
    if drawn.name == "3d":
        look = {"cmap": DIVERGING, "vmin": -limit, "vmax": limit, "linewidth": 0.15}
        drawn.plot_surface(x, v, height, rstride=2, cstride=2, edgecolor="0.3", **look)
        drawn.zaxis.set_major_formatter("{x:.3g}")  # A common factor would lie on the label.
        drawn.zaxis.set_tick_params(pad=13)
        drawn.set_zlabel(vertical, labelpad=25)
        drawn.set_box_aspect(None, zoom=0.82)
        drawn.set_facecolor("none")  # Or it would hide the labels of the axes beside it.
        drawn.yaxis.labelpad = 10
    else:
        contours = drawn.contourf(x, v, height, np.linspace(-limit, limit, 22), cmap=DIVERGING)
        drawn.figure.colorbar(contours, ax=drawn, label=vertical, ticks=MaxNLocator(5))
    drawn.locator_params(nbins=4)
    drawn.set(xlabel=f"Mode {number} displacement", ylabel=f"Mode {number} velocity")
    drawn.set_title(f"{name.capitalize()} over mode {number} (numbers from 1)")
    return drawn
