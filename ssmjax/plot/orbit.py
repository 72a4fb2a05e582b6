"""One DOF's motion over a periodic orbit."""

from typing import Any

import equinox as eqx
import numpy as np

from ssmjax.errors import InputError
from ssmjax.numerics import RealLike, real_array, whole_number
from ssmjax.plot.axes import Axes, axes
from ssmjax.plot.curves import Several, add_curve, add_legend, labelled, subjects
from ssmjax.plot.look import dashes
from ssmjax.response import Orbit


def _busiest_dof(orbit: Orbit) -> int:
    """The DOF with the largest part of `mean q' M q`, which is fair to rotations and lengths."""
    series = np.asarray(orbit.coefficients)
    covariance = series[1:].T @ series[1:]
    parts = (np.asarray(orbit.shapes) @ covariance) * np.asarray(orbit.mass_shapes)
    return int(parts.sum(axis=1).argmax())


def orbit(
    orbit: Several[Orbit],
    dof: RealLike | None = None,
    *,
    portrait: bool = False,
    label: object = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> Axes:
    """One DOF's displacement over a period. An unstable orbit is dashed.

    Args:
        orbit: An `Orbit`, a batch or a list of them, or a dict of them by label.
        dof: Its index, from 0, or a vector such as a probe. The default is the DOF that is already
            on the axes, or else that with the largest part of the first orbit's oscillation.
        portrait: Draw the phase portrait instead: the velocity over the displacement.
        label: For the legend: one for each orbit. It may hold mathematics, as `$...$`.
        style: Matplotlib's line properties, such as `color` and `linewidth`.

    >>> import ssmjax as sj
    >>> orbit(sj.periodic_orbit(sj.models.three_mass(), sj.Forcing(0.02, 1.5))).get_ylabel()
    'Displacement of DOF index 0'
    """
    orbits = labelled(orbit, label, Orbit, "orbit")
    if not all(one.converged for one, _ in orbits):
        raise InputError(
            "An orbit did not converge, so there is nothing to draw. Leave out those whose "
            "`converged` is false."
        )
    size = min(len(one.shapes) for one, _ in orbits)
    weights, index = None, None
    if dof is not None and np.asarray(dof).ndim:
        weights = np.asarray(real_array(dof, "dof"))
        if {one.shapes.shape[:1] for one, _ in orbits} != {shape := weights.shape}:
            raise InputError(f"dof has shape {shape}. Pass an index, or a vector of {size}.")
    elif dof is not None and (index := whole_number(dof, "dof", 0)) >= size:
        raise InputError(f"dof is {dof}. Indices start at 0, so choose from 0 to {size - 1}.")
    ax = axes(ax)
    if dof is None:
        earlier = {subject for subject in subjects(ax) if isinstance(subject, int)}
        is_settled = len(earlier) == 1 and min(earlier) < size
        index = min(earlier) if is_settled else _busiest_dof(orbits[0][0])

    keys = {}
    for one, name in orbits:
        # With one row of the shapes, a large mesh costs no more than a small one.
        shapes = np.asarray(one.shapes)
        row = shapes[index] if weights is None else weights @ shapes
        alone = eqx.tree_at(lambda o: o.shapes, one, row[None].astype(shapes.dtype))
        t = np.linspace(0, float(one.period), 1025)
        q = np.asarray(alone.displacement(t))[:, 0]
        xy = (q, np.asarray(alone.velocity(t))[:, 0]) if portrait else (t, q)
        line = add_curve(ax, "vector" if index is None else index, name, xy, style)
        if not one.stable:
            line.set(**dashes(line.get_linewidth()))
            keys["unstable"] = dashes()
    whose = f" of DOF index {index}" if set(subjects(ax)) == {index} else ""
    names = ["Time", f"Displacement{whose}", f"Velocity{whose}"][int(portrait) :]
    ax.set(xlabel=names[0], ylabel=names[1])
    add_legend(ax, keys)
    return ax
