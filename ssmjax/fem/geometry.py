"""What a beam, a panel and a solid each know of their own shape."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ssmjax.errors import InputError
from ssmjax.fem.elements import Nodes, map_over_elements
from ssmjax.fem.limits import Limit
from ssmjax.system import System


class Geometry(Nodes):
    """A structure's nodes, with what its loads and stresses need of its elements.

    Attributes:
        size: The number of free DOFs.
        dofs: Those of each element, with `size` for a fixed one.
        elements: What `stress_in` needs, with one row for each element in each leaf.
        limit: A check of the motion, where the elements fail at large amplitudes.
    """

    size: int = eqx.field(static=True)
    dofs: Int[Array, "elements local"]
    elements: PyTree
    limit: Limit | None

    # The axes of its coordinates, and those on which a user may give a point.
    axes: ClassVar[str] = "xyz"
    point_axes: ClassVar[tuple[str, ...]] = ("xyz",)

    @property
    def used(self) -> Int[np.ndarray, " nodes"]:
        """The nodes that belong to an element."""
        return np.arange(self.coordinates.size // len(self.axes))

    def limit_within(self, system: System) -> Limit | None:
        return None if self.limit is None else self.limit.within(system)

    @abc.abstractmethod
    def reach(self, xp: Any) -> Float[Array, ""]:
        """How far from every node a point of the structure can be, by NumPy or `jax.numpy`."""

    @abc.abstractmethod
    def body_load(self, acceleration: Float[Array, " axes"]) -> Float[Array, " n"]: ...

    @abc.abstractmethod
    def pressure_load(self, groups: list) -> Float[Array, " n"]: ...

    @abc.abstractmethod
    def stress_in(self, local: Float[Array, " local"], element: PyTree) -> Float[Array, ""]:
        """The largest von Mises stress in one element."""

    def stress(self, q: Float[Array, " n"]) -> Float[Array, " elements"]:
        local = jnp.pad(q, (0, 1))[self.dofs]
        return map_over_elements(self.stress_in, local, self.elements, entries=16 * local.shape[1])


def geometry(system: Any, caller: str) -> Geometry:
    """The geometry of a system that has one."""
    if not isinstance(system, System):
        raise InputError(
            f"`{caller}` takes a System, not a {type(system).__name__}. Pass what `models.solid`, "
            "`models.beam` or `models.panel` returned: the result serves its reduced models too."
        )
    mesh = system.force.mesh
    if not isinstance(mesh, Geometry):
        raise InputError(
            f"`{caller}` needs a mesh, and this system has no elements: it is only matrices and a "
            "force. Build it with `models.solid`, `models.beam` or `models.panel`, or work with "
            "its DOFs by their indices."
        )
    if mesh.dofs.ndim > 2:
        raise InputError(f"`{caller}` was given a batch of systems. Call it inside `jax.vmap`.")
    return mesh


def pressure_sign(faces: list, structure: str) -> int:
    """The pressure along z that unit pressures on these faces of a beam or a panel add up to."""
    signs = {None: 1, "z0": 1, "bottom": 1, "z1": -1, "top": -1}
    for face in faces:
        if face not in signs:
            raise InputError(
                f"A {structure} has no group {face!r}. Choose from its faces: 'z0' or 'bottom', "
                "where a pressure pushes along z, and 'z1' or 'top'."
            )
    return sum({signs[face] for face in faces})


def von_mises_squared(
    xx: Array, yy: Array, xy: Array, zz: Any = 0, yz: Any = 0, zx: Any = 0
) -> Array:
    return ((xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2) / 2 + 3 * (xy**2 + yz**2 + zx**2)
