"""Response curves and backbones, and their phase."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ssmjax.errors import InputError
from ssmjax.numerics import AnyArray, RealLike
from ssmjax.plot.axes import Axes, axes
from ssmjax.plot.curves import Several, add_curve, add_legend, labelled, subjects
from ssmjax.plot.look import Style, dashes, frequency_unit
from ssmjax.response import Branch, event_names, observe

_MARKERS = {"fold": "o", "period_doubling": "s", "torus": "^", "branch_point": "D"}
_HOLLOW: Style = {"markersize": 5, "markerfacecolor": "white", "linestyle": ""}
_RMS, _PEAK, _PHASE = "Response (mass-weighted rms)", "Peak of the output", "Phase lag (rad)"


def _abscissa(branch: Branch, hertz: bool) -> tuple[str, Float[np.ndarray, " points"]]:
    if branch.swept == "amplitude":
        return "Forcing amplitude", np.asarray(branch.amplitude)
    unit = frequency_unit(hertz)
    return f"Frequency ({unit.name})", np.asarray(branch.frequency) / unit.size


def _runs(
    points: Float[np.ndarray, "points 2"], segments: Bool[np.ndarray, " segments"]
) -> Float[np.ndarray, "2 _"]:
    """The chosen segments as one line, broken by NaN. Dashes then run on around each corner."""
    edges = np.flatnonzero(np.diff(segments, prepend=False, append=False))
    gap = np.full((1, 2), np.nan)
    parts = [part for a, b in edges.reshape(-1, 2) for part in (gap, points[a : b + 1])]
    return np.concatenate(parts[1:] or [gap]).T


def _draw(
    ax: Axes, branch: Branch, points: np.ndarray, names: tuple, label: object, style: Style
) -> dict[str, Style]:
    """Draw one branch through its points, and return the keys that the legend needs for it."""
    piece = np.asarray(branch.piece)
    joined = (piece[:-1] == piece[1:]) & np.asarray(branch.mask)[1:]
    # A bifurcation is a point of the branch and is not stable, yet stable orbits lead up to it.
    stable = np.asarray(branch.stable)
    stable = stable[:-1] | stable[1:]
    if not branch.complete:
        label = "incomplete" if label is None else f"{label} (incomplete)"
    solid = add_curve(ax, names, label, _runs(points, joined & stable), style)
    shared: Style = {"color": solid.get_color(), "alpha": solid.get_alpha(), "zorder": solid.zorder}

    keys = {}
    if np.any(joined & ~stable):
        keys["unstable"] = dashes()
        width = solid.get_linewidth()
        ax.plot(*_runs(points, joined & ~stable), linewidth=width, **shared, **dashes(width))
    kinds = np.array(event_names(branch), str)
    for kind, marker in _MARKERS.items():
        if len(places := points[np.asarray(branch.mask)][kinds == kind]):
            look = keys[kind.replace("_", " ")] = _HOLLOW | {"marker": marker}
            ax.plot(*np.transpose(places), **shared, **look)[0].zorder += 0.4
    return keys


def _curves(
    branches: list[tuple[Branch, object]],
    ordinate: str,
    heights: Callable[[Branch], AnyArray],
    hertz: bool,
    ax: "Axes | None",
    style: Style,
) -> Axes:
    """Draw the `heights` of each branch over what it sweeps."""
    # A bad output leaves no empty figure behind.
    curves = [(*_abscissa(one, hertz), heights(one)) for one, _ in branches]
    ax = axes(ax)
    names = curves[0][0], ordinate
    if {(abscissa, ordinate) for abscissa, _, _ in curves} | set(subjects(ax)) != {names}:
        raise InputError(
            "These curves do not share their axes: they mix frequency and amplitude, rad and Hz, "
            "or rms, peak and phase. Draw each kind on its own `ax=`, and pass `hertz=` and "
            "`output=` to every call or to none."
        )
    keys: dict[str, Style] = {}
    for (one, label), (_, x, y) in zip(branches, curves, strict=True):
        keys |= _draw(ax, one, np.stack([x, y], axis=1), names, label, style)
    ax.set(xlabel=names[0], ylabel=names[1])
    add_legend(ax, keys)
    return ax


def response(
    branch: Several[Branch],
    *,
    output: RealLike | None = None,
    hertz: bool = False,
    label: object = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> Axes:
    """The rms or an output's peak along a branch, over the frequency or the forcing's amplitude.

    Unstable parts are dashed, and each kind of bifurcation has its own marker. A further call on
    the same axes takes the next colour, and adds to the legend.

    Args:
        branch: A `Branch`, a batch or a list of them, or a dict of them by label.
        output: A DOF's index, or a vector such as a probe. Its largest absolute value is drawn.
        hertz: Show the frequency in Hz.
        label: For the legend: one for each branch. It may hold mathematics, as `$...$`.
        style: Matplotlib's line properties, such as `color` and `linewidth`.

    >>> import ssmjax as sj
    >>> branch = sj.forced_response(sj.models.three_mass(), sj.Forcing(0.02, (1.4, 2.6)))
    >>> response(branch, output=0, hertz=True).get_xlabel()
    'Frequency (Hz)'
    """
    branches = labelled(branch, label, Branch, "response")
    if output is None:
        return _curves(branches, _RMS, lambda one: one.rms, hertz, ax, style)
    return _curves(branches, _PEAK, lambda one: observe(one, output).peak, hertz, ax, style)


def phase(
    branch: Several[Branch],
    output: RealLike,
    *,
    hertz: bool = False,
    label: object = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> Axes:
    """How far an output's first harmonic lags behind `cos`, in radians, along a branch.

    The lag runs on past a whole turn, so that the curve has no jump. The arguments are those of
    `response`.

    >>> import ssmjax as sj
    >>> branch = sj.forced_response(sj.models.three_mass(), sj.Forcing(0.02, (1.4, 2.6)))
    >>> phase(branch, 0).get_ylabel()
    'Phase lag (rad)'
    """

    def lags(one: Branch) -> Float[np.ndarray, " points"]:
        values, pieces = np.array(observe(one, output).phase), np.asarray(one.piece)
        for piece in np.unique(pieces):
            along = (pieces == piece) & np.isfinite(values)
            values[along] = np.unwrap(values[along])
        return values

    return _curves(labelled(branch, label, Branch, "phase"), _PHASE, lags, hertz, ax, style)
