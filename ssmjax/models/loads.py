"""Vectors on the DOFs of a beam, a panel or a solid: probes and loads."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ssmjax.errors import InputError
from ssmjax.fem import Geometry, arrays_for, geometry
from ssmjax.numerics import concrete, detach, kernel, nan_unless, on_device, real_array
from ssmjax.system import System

_AXES = {
    sign + name: factor * axis
    for name, axis in zip("xyz", np.eye(3), strict=True)
    for sign, factor in (("", 1), ("+", 1), ("-", -1))
}
# A point may miss the structure by this part of its diagonal.
_MARGIN = 0.05


def _listed(values: Any) -> str:
    return f"({', '.join(f'{value:.6g}' for value in values)})"


def _unit_vector(direction: Any, mesh: Geometry) -> Float[Array, " axes"]:
    """A direction on the structure's own axes, of which a beam has two."""
    axes = len(mesh.axes)
    vector = _AXES.get(direction.lower()) if isinstance(direction, str) else direction
    if vector is not None:
        vector = real_array(vector, "direction")
    if vector is None or vector.shape not in ((3,), (axes,)):
        raise InputError(
            f"direction is {direction!r}. Pass 'x', 'y' or 'z', or a vector (x, y, z)."
        )
    xp, known = arrays_for(vector), concrete(vector)
    vector = xp.asarray(vector, mesh.coordinates.dtype)
    if known is not None and not known.any():
        raise InputError("direction is zero. Pass 'x', 'y' or 'z', or a vector with a length.")
    if len(vector) > axes:
        if known is not None and abs(known[1]) > 1e-12 * np.abs(known).max():
            raise InputError(
                "A beam lies along x and deflects along z, so it cannot move along y. Pass 'x', "
                "'z' or a vector in their plane."
            )
        vector = vector[::2]
    return vector / xp.linalg.norm(vector)


def _place(mesh: Geometry, node: Any) -> str:
    known = concrete(detach(mesh.coordinates))
    return "?" if known is None else _listed(known.reshape(-1, len(mesh.axes))[node])


def _nearest(mesh: Geometry, point: Float[Array, "..."]) -> tuple[Any, Any]:
    """The nearest node, and whether the point is on the structure or close to it."""
    forms = {len(axes): axes for axes in mesh.point_axes}
    if point.ndim > 1 or point.size not in forms:
        wanted = " or ".join(f"({', '.join(axes)})" for axes in forms.values())
        raise InputError(f"point has shape {point.shape}. Pass one point, as {wanted}.")
    xp = arrays_for(mesh, point)
    columns = xp.asarray(mesh.coordinates).reshape(-1, len(mesh.axes)).T[:, mesh.used]
    nodes = dict(zip(mesh.axes, columns, strict=True))
    given = xp.asarray(point).ravel()
    pairs = zip(forms[point.size], given, strict=True)
    distances = xp.sqrt(sum((nodes.get(axis, 0) - value) ** 2 for axis, value in pairs))
    node = xp.asarray(mesh.used)[distances.argmin()]
    diagonal = xp.linalg.norm(xp.ptp(columns, axis=1))
    near = distances.min() <= 1.001 * xp.maximum(mesh.reach(xp), _MARGIN * diagonal)
    if xp is np and not near:
        raise InputError(
            f"The point {_listed(given)} is far from the mesh: the nearest node is "
            f"{distances.min():.3g} away, at {_place(mesh, node)}. The mesh reaches from "
            f"{_listed(columns.min(1))} to {_listed(columns.max(1))} in ({', '.join(mesh.axes)}). "
            "Pass a point on it, in its units."
        )
    return node, near


def probe(system: System, point: Any, direction: Any) -> Float[Array, " n"]:
    """The vector `p` for which `p @ q` is the displacement of the node nearest to a point.

    It is also a unit force on that node. It is an error if the point is far from the mesh, or if
    the node is held in that direction; under `jit` and `vmap` the result is then NaN.

    Args:
        point: `(x, y, z)` at rest. On a beam `(x, z)` or `x` will do, and on a panel `(x, y)`.
        direction: `"x"`, `"y"`, `"z"`, or a vector, whose length does not matter.

    >>> import ssmjax as sj
    >>> int(probe(sj.models.beam(), (0.5, 0.0), "z").argmax())
    14
    """
    mesh = geometry(system, "probe")
    direction = _unit_vector(direction, mesh)
    node, near = _nearest(detach(mesh), detach(real_array(point, "point")))
    xp = arrays_for(node, direction)
    dofs = xp.asarray(mesh.translations).reshape(-1, len(direction))[node]
    vector = ((xp.arange(mesh.size)[:, None] == dofs[None]) * direction[None]).sum(1)
    if (known := concrete(vector)) is not None and np.abs(known).max() < 1e-12:
        raise InputError(
            f"The nearest node, at {_place(mesh, node)}, is fixed in that direction, so it reads "
            "zero and takes no load. Choose a point away from the supports, or another direction."
        )
    return on_device(vector) if xp is np else nan_unless(near & vector.any(), vector)


@kernel
def _body_load(mesh: Geometry, acceleration: Float[Array, " axes"]) -> Float[Array, " n"]:
    return mesh.body_load(acceleration)


def body_load(system: System, direction: Any) -> Float[Array, " n"]:
    """The load of a unit acceleration: the integral of the density times each shape function.

    Weight is `9.81 * body_load(system, "-z")` in SI units. A base that accelerates by `a` along z
    loads the motion relative to it by `-a * body_load(system, "z")`.

    Args:
        direction: `"x"`, `"y"`, `"z"`, one of those with a minus, or a vector, whose length does
            not matter.

    >>> import ssmjax as sj
    >>> round(float(body_load(sj.models.beam(), "z")[2]), 6)  # The mass of one element.
    0.027
    """
    mesh = geometry(system, "body_load")
    return _body_load(mesh, _unit_vector(direction, mesh))


def pressure_load(system: System, group: Any) -> Float[Array, " n"]:
    """The load of a unit pressure that pushes on the outer faces of a group, as they are at rest.

    Args:
        group: A name, or a list of names. A beam and a panel have `"z0"` or `"bottom"`, where the
            pressure pushes along z, and `"z1"` or `"top"`.

    >>> import ssmjax as sj
    >>> cube = sj.models.solid(sj.models.box((2, 3, 1), (1, 1, 1)), 1.0, 0.3, 1.0)
    >>> round(float(pressure_load(cube, "z1").sum()), 4)
    -6.0
    """
    mesh = geometry(system, "pressure_load")
    names = list(group) if isinstance(group, list | tuple | set) else [group]
    if not names or not all(name is None or isinstance(name, str) for name in names):
        raise InputError(
            "`pressure_load` takes a group's name, or a list of names. To load faces by their "
            "nodes, put those in a group: `Mesh(nodes, cells, {'lid': indices})`."
        )
    return mesh.pressure_load(names)
