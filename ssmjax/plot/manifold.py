"""The SSM as a surface over one master mode's phase plane."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ssmjax.errors import InputError, warn
from ssmjax.manifold import NormalForm, SpectralSubmanifold
from ssmjax.modal import is_ritz_label
from ssmjax.numerics import (
    AnyArray,
    RealLike,
    ScalarLike,
    on_device,
    real_scalar,
    require_positive,
    whole_number,
)
from ssmjax.plot.axes import Axes, axes, require_drawable, require_single
from ssmjax.plot.look import DIVERGING
from ssmjax.response import modal_output

# By default the surface ends where a slave reaches this part of the master's amplitude.
_DEPARTURE = 0.1
# The points of the unit disc at which it is drawn.
_DISC = np.outer(np.exp(1j * np.linspace(0, 2 * np.pi, 97)), np.linspace(0, 1, 25))

Grid = Float[np.ndarray, "angles radii"]


class _Surface(NamedTuple):
    """`name` says whose displacement the height is, and `plane` names the other two axes."""

    x: Grid
    y: Grid
    height: Grid
    name: str
    plane: tuple[str, str]


def _place(mode: int, among: tuple[int, ...], name: str) -> int:
    """Where a mode stands among the masters or the slaves."""
    if whole_number(mode, name, 0) not in among:
        listed = list(among) if len(among) <= 12 else f"those in `manifold.{name}s`"
        raise InputError(f"Mode index {mode} is not a {name} of this SSM. Choose from {listed}.")
    return among.index(mode)


def _require_finite(values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise InputError("The SSM is NaN. Compute it outside `jit` and `vmap` to see why.")


def _phase_plane(master: int) -> tuple[str, str]:
    return f"Mode {master + 1} displacement", f"Mode {master + 1} velocity"


def _quadratic(
    manifold: SpectralSubmanifold, own: int, slave: int | None, amplitude: float | None
) -> _Surface:
    require_single(manifold.linear.ndim > 2, "manifold")
    if not manifold.slaves:
        raise InputError("Every mode is a master, so there is no slave to draw. Use fewer masters.")
    plane = [own, own + len(manifold.masters)]
    # In these units the master's free oscillations are circles.
    units = np.array([1, np.sqrt(-np.asarray(manifold.linear)[plane[1], own]) or 1])
    forms = np.asarray(manifold.coefficients)[:, plane][:, :, plane] * np.outer(units, units)
    _require_finite(forms)
    heights = np.linalg.norm(forms, 2, axis=(1, 2))
    place = heights.argmax() if slave is None else _place(slave, manifold.slaves, "slave")
    amplitude = amplitude or _DEPARTURE / (heights.max() or _DEPARTURE)
    state = amplitude * np.stack([_DISC.real, _DISC.imag])
    height = np.einsum("i...,ij,j...->...", state, forms[place], state)
    name = f"mode {manifold.slaves[place] + 1}"
    if is_ritz_label(manifold.slaves[place], manifold.first_ritz):
        name = f"slave at frequency {float(manifold.slave_frequencies[place]):.5g}"
    x, v = units[:, None, None] * state
    return _Surface(x, v, height, name, _phase_plane(manifold.masters[own]))


def _seen_as(form: NormalForm, shapes: AnyArray, vectors: AnyArray) -> NormalForm:
    """The same form, whose `embed` gives other coordinates."""
    shapes, vectors = on_device(shapes, form.shapes.dtype), on_device(vectors, form._vectors.dtype)
    return dataclasses.replace(form, shapes=shapes, _vectors=vectors)


def _series(
    form: NormalForm, own: int, slave: int | None, output: RealLike | None, amplitude: float | None
) -> _Surface:
    require_single(form.eigenvalues.ndim > 1, "manifold")
    _require_finite(np.asarray(form._vectors))
    master, modes = form.masters[own], np.eye(form._modal.shape[1])
    radius = amplitude / 2 if amplitude else np.nan_to_num(form._reach(own, _DEPARTURE), posinf=0.5)
    if radius > (reach := form._reach(own, 1)):
        warn(
            f"Above an amplitude of {2 * reach:.3g} the series' higher orders outweigh its first, "
            "so the surface means little there. Lower `amplitude`."
        )
    z = radius * _DISC[..., None] * np.eye(len(form.masters))[own]
    slaves = tuple(mode for mode in range(len(modes)) if mode not in form.masters)
    if output is None and slave is None and not slaves:
        output = int(np.abs(np.asarray(form.shapes)[:, own]).argmax())
    if output is not None:
        # With one row of the shapes and the vectors, a large mesh costs no more than a small one.
        shapes, vectors = (modal_output(part, output) for part in (form.shapes, form._vectors.T))
        alone = _seen_as(form, shapes[None], vectors[:, None])
        height = np.asarray(alone.embed(z))[..., 0]
        name = "output" if np.asarray(output).ndim else f"DOF index {output}"
        return _Surface(z[..., own].real, z[..., own].imag, height, name, ("Re z", "Im z"))
    modal = _seen_as(form, modes[:, form.masters], form._modal)
    rates = form.vector_field(z)
    q, v = map(np.asarray, jax.jvp(modal.embed, (z.astype(rates.dtype),), (rates,)))
    largest = np.abs(q[..., slaves]).max(axis=(0, 1), initial=0)
    slave = slaves[largest.argmax() if slave is None else _place(slave, slaves, "slave")]
    name = f"mode {slave + 1}"
    return _Surface(q[..., master], v[..., master], q[..., slave], name, _phase_plane(master))


def manifold(
    manifold: SpectralSubmanifold | NormalForm,
    slave: int | None = None,
    *,
    master: int | None = None,
    amplitude: ScalarLike | None = None,
    output: RealLike | None = None,
    ax: "Axes | None" = None,
) -> Axes:
    """One slave's modal displacement over one master's displacement and velocity.

    The other masters are at rest. This is a surface, or filled contours if `ax` is not 3D. A normal
    form is drawn at its full order. On the sparse path its slaves are the lowest modes only.

    Args:
        slave: Its mode index. The default is the one that this master moves most.
        master: Its mode index. The default is the first.
        amplitude: The master's largest modal displacement, which for a normal form is `2 |z|`. By
            default the slave that moves most reaches a tenth of it, so that all slaves are drawn
            over the same region, and no higher order of a normal form adds more than that.
        output: For a normal form, a DOF's index or a vector such as a probe. Its displacement is
            drawn over `z`, in place of a slave's. One with no slaves shows its largest DOF.

    >>> import ssmjax as sj
    >>> manifold(sj.spectral_submanifold(sj.models.three_mass(), [0])).get_title()
    'Mode 3 over mode 1 (numbers from 1)'
    """
    from matplotlib.ticker import MaxNLocator

    require_drawable(manifold, (SpectralSubmanifold, NormalForm), "manifold")
    own = 0 if master is None else _place(master, manifold.masters, "master")
    if amplitude is not None:
        require_positive(amplitude := float(real_scalar(amplitude, "amplitude")), "amplitude")
    if output is not None and (slave is not None or not isinstance(manifold, NormalForm)):
        raise InputError("`output=` is for a normal form, in place of a slave. Leave one out.")
    if isinstance(manifold, NormalForm):
        x, y, height, name, plane = _series(manifold, own, slave, output, amplitude)
    else:
        x, y, height, name, plane = _quadratic(manifold, own, slave, amplitude)

    name, limit = name[0].upper() + name[1:], np.abs(height).max() or 1
    drawn: Any = axes(ax, projection="3d")
    if drawn.name == "3d":
        look = {"cmap": DIVERGING, "vmin": -limit, "vmax": limit, "linewidth": 0.15}
        drawn.plot_surface(x, y, height, rstride=2, cstride=2, edgecolor="0.3", **look)
        drawn.zaxis.set_major_formatter("{x:.3g}")  # A common factor would lie on the label.
        drawn.zaxis.set_tick_params(pad=13)
        drawn.set_zlabel(f"{name} displacement", labelpad=25)
        drawn.set_box_aspect(None, zoom=0.82)
        drawn.set_facecolor("none")  # Or it would hide the labels of the axes beside it.
        drawn.yaxis.labelpad = 10
    else:
        filled = drawn.contourf(x, y, height, np.linspace(-limit, limit, 22), cmap=DIVERGING)
        drawn.figure.colorbar(filled, ax=drawn, label=f"{name} displacement", ticks=MaxNLocator(5))
    drawn.locator_params(nbins=4)
    drawn.set(xlabel=plane[0], ylabel=plane[1])
    drawn.set_title(f"{name} over mode {manifold.masters[own] + 1} (numbers from 1)")
    return drawn
