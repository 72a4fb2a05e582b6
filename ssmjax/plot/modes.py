"""Mode shapes, on a beam, a panel or a solid, or over the DOFs of any other system."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ssmjax.errors import InputError
from ssmjax.fem import BeamNodes, PanelNodes, SolidNodes
from ssmjax.modal import ModalBasis, ReducedModel, modal_basis
from ssmjax.numerics import mode_indices
from ssmjax.plot.axes import (
    BLUE,
    DIVERGING,
    FREQUENCY_UNIT,
    ORANGE,
    axes,
    require_drawable,
    require_single,
)
from ssmjax.plot.fields import beam_field, panel_field
from ssmjax.plot.surface import draw_surface
from ssmjax.selection import Selection
from ssmjax.system import System

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEFAULT_COUNT = 4
_MOST = 36


class _Mode(NamedTuple):
    name: str
    frequency: float
    shape: Float[np.ndarray, " n"]
    hertz: bool = False

    @property
    def rate(self) -> str:
        return f"f = {self.frequency / math.tau:.5g}" if self.hertz else f"ω = {self.frequency:.5g}"

    @property
    def caption(self) -> str:
        unit = "f in Hz" if self.hertz else f"ω in {FREQUENCY_UNIT}"
        return f"Mode numbers from 1, frequencies {unit}"


def _held_by(holder: Any) -> dict[int, _Mode]:
    """The modes of a basis, a reduced model or a selection with vectors, by index or label."""
    labels = holder.labels if isinstance(holder, ModalBasis) else holder.modes
    frequencies = np.asarray(getattr(holder, "selected_frequencies", holder.frequencies))
    require_single(frequencies.ndim > 1, "modes")
    shapes = np.asarray(holder.shapes)
    names = (f"Mode {k + 1}" if k < len(shapes) else "Ritz vector" for k in labels)
    return dict(zip(labels, map(_Mode, names, frequencies, shapes.T), strict=True))


def _chosen(source: Any, modes: Any) -> list[_Mode]:
    size = source.size if isinstance(source, System) else source.shapes.shape[-2]
    if isinstance(modes, Selection) and modes.shapes is None:
        modes = modes.modes
    if isinstance(modes, Selection | ReducedModel | ModalBasis):
        held = _held_by(modes)
        modes = list(held)
    else:
        if modes is not None:
            modes = mode_indices(modes, size, "modes")
        if isinstance(source, System):
            count = min(size, _DEFAULT_COUNT) if modes is None else max(modes) + 1
            source = modal_basis(source, count)
        held = _held_by(source)
        if modes is None:
            modes = list(held)[: _DEFAULT_COUNT if isinstance(source, ModalBasis) else None]
    if missing := [mode for mode in modes if mode not in held]:
        raise InputError(f"It does not hold the mode indices {missing}. Pass the system instead.")
    if len(modes) > _MOST:
        raise InputError(
            f"{len(modes)} modes do not fit in one plot. Draw at most {_MOST} in each."
        )
    chosen = [held[mode] for mode in modes]
    if len(chosen[0].shape) != size:
        raise InputError(
            f"These modes have {len(chosen[0].shape)} DOFs, but the system has {size}. Pass the "
            "system that they were computed for."
        )
    if not all(np.isfinite(mode.shape).all() for mode in chosen):
        raise InputError("The modes are NaN. Compute them outside `jit` and `vmap` to see why.")
    return chosen


def _stack(ax: "Axes", modes: list[_Mode], beam: BeamNodes | None) -> None:
    """One row for each mode, the first at the top."""
    for row, mode in enumerate(modes):
        ax.axhline(-row, color="0.85", linewidth=0.8, zorder=1)
        if beam is None:
            values = 0.45 * mode.shape / np.abs(mode.shape).max()
            ax.plot(values - row, color=BLUE, marker="o" if len(values) <= 40 else "", markersize=4)
            continue
        x, field = beam_field(beam, mode.shape)
        u, w = 0.45 * field / np.abs(field).max() - row
        ax.plot(x, w, color=BLUE, label=None if row else "transverse")
        ax.plot(x, u, color=ORANGE, linestyle="--", label=None if row else "axial")
    names = [f"{mode.name}\n{mode.rate}" for mode in modes]
    ax.set_yticks(-np.arange(len(modes)), names)
    ax.set(xlabel="DOF index (from 0)" if beam is None else "x", ylabel="Mode shape")
    ax.set_ylim(0.4 - len(modes), 0.6)
    ax.set_title(modes[0].caption, fontsize="medium")
    if beam is None:
        ax.locator_params(axis="x", integer=True)
    else:
        ax.set_ylim(top=0.6 + max(0.5, 0.08 * len(modes)))
        ax.legend(frameon=False, ncols=2, loc="upper center")


def _plan_view(ax: "Axes", mode: _Mode, panel: PanelNodes) -> Any:
    """Colour for the transverse motion, and arrows where there is in-plane motion to see."""
    x, y, field = panel_field(panel, mode.shape)
    u, v, w = field / np.linalg.norm(field, axis=0).max()
    colours = ax.pcolormesh(x, y, w, shading="gouraud", cmap=DIVERGING, vmin=-1, vmax=1)
    colours.set_rasterized(True)
    if np.hypot(u, v).max() > 0.1:
        spacing = max(x[-1], y[-1]) / 16
        counts = (max(3, round(side[-1] / spacing)) for side in (y, x))
        rows, columns = (
            ((np.arange(count) + 0.5) * len(side) / count).astype(int)
            for count, side in zip(counts, (y, x), strict=True)
        )
        arrows = (part[np.ix_(rows, columns)] for part in (u, v))
        look: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "pivot": "middle"}
        ax.quiver(x[columns], y[rows], *arrows, scale=1 / spacing, **look)
    ax.set(aspect="equal", xlim=x[[0, -1]], ylim=y[[0, -1]])
    return colours


def _tiles(
    ax: "Axes | None", modes: list[_Mode], aspect: float, projection: str | None = None
) -> tuple["Axes", list["Axes"], int]:
    """One axes, a titled child of it for each mode, and the number of their columns."""
    columns = math.ceil(math.sqrt(len(modes)))
    rows = math.ceil(len(modes) / columns)
    height = 2.4 * np.clip(aspect, 0.3, 1.5) + 0.6
    size = max(6.4, 3 * columns + 1.4), max(4.0, height * rows + 0.8)
    ax = axes(ax, size, projection if len(modes) == 1 else None)
    titles = [f"{mode.name}: {mode.rate}" for mode in modes]
    if len(modes) == 1 and ax.name == (projection or "rectilinear"):
        ax.set_title(f"{modes[0].caption}\n{titles[0]}", fontsize="medium")
        return ax, [ax], 1
    ax.set_axis_off()
    ax.set_title(modes[0].caption, fontsize="medium")
    tiles = []
    for place, title in enumerate(titles):
        row, column = divmod(place, columns)
        box = ((column + 0.06) / columns, 1 - (row + 0.9) / rows, 0.88 / columns, 0.76 / rows)
        tiles.append(ax.inset_axes(box, projection=projection))
        tiles[-1].set_title(title, fontsize="medium")
    return ax, tiles, columns


def _panel(ax: "Axes | None", modes: list[_Mode], panel: PanelNodes) -> "Axes":
    length, width = np.asarray(panel.coordinates)[-1, -1, :2]
    ax, tiles, columns = _tiles(ax, modes, width / length)
    for place, (tile, mode) in enumerate(zip(tiles, modes, strict=True)):
        colours = _plan_view(tile, mode, panel)
        lowest, first = place + columns >= len(modes), place % columns == 0
        tile.set(xlabel="x" if lowest else "", ylabel="y" if first else "")
        tile.tick_params(labelbottom=lowest, labelleft=first)
    label = "Transverse motion (arrows: in-plane)"
    ax.figure.colorbar(colours, ax=ax, label=label, ticks=[-1, 0, 1], shrink=0.7)
    return ax


def _solid(ax: "Axes | None", modes: list[_Mode], solid: SolidNodes) -> "Axes":
    ax, tiles, _ = _tiles(ax, modes, 1.0, "3d")
    faces = solid.surface()
    for tile, mode in zip(tiles, modes, strict=True):
        colours = draw_surface(tile, solid, faces, mode.shape)
    ax.figure.colorbar(colours, ax=ax, label="Size of the motion", ticks=[0, 1], shrink=0.7)
    return ax


def modes(
    system: Any, modes: Any = None, *, ax: "Axes | None" = None, hertz: bool = False
) -> "Axes":
    """Mode shapes, each scaled to its largest motion.

    A beam shows its transverse and axial motion, a panel a plan view of each mode, and a solid its
    deformed surface. Any other system shows the entries of each shape over the DOF index.

    Args:
        system: A `System`. A `ModalBasis` or a `ReducedModel` also works, but has no geometry.
        modes: Mode indices, a `Selection`, a `ReducedModel` or a `ModalBasis`. The default is the
            lowest four, or all of a reduced model's.
        hertz: Whether to give the frequencies in cycles per unit time.

    >>> import ssmjax as sj
    >>> modes(sj.models.three_mass(), [0, 2]).get_yticklabels()[1].get_text().splitlines()
    ['Mode 3', 'ω = 5']
    """
    require_drawable(system, (System, ModalBasis, ReducedModel), "modes")
    if isinstance(system, System):
        require_single(system.mass.ndim > 2, "modes")
    chosen = [mode._replace(hertz=hertz) for mode in _chosen(system, modes)]
    mesh = getattr(getattr(system, "force", None), "mesh", None)
    if isinstance(mesh, SolidNodes):
        return _solid(ax, chosen, mesh)
    if isinstance(mesh, PanelNodes):
        return _panel(ax, chosen, mesh)
    ax = axes(ax, (6.4, max(3.2, 1.2 + 0.6 * len(chosen))))
    _stack(ax, chosen, mesh if isinstance(mesh, BeamNodes) else None)
    return ax
