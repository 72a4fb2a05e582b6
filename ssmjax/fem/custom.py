"""Elements that a user gives by their strains, with three displacements at each node."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ssmjax.errors import InputError
from ssmjax.fem.structure import Structure, largest
from ssmjax.fem.topology import Blocks

Nodal = Float[Array, "corners 3"]
# A function of one element's nodes at rest, their displacements, and its properties.
ElementFunction = Callable[[Nodal, Nodal, PyTree], Array]


class CustomElement(NamedTuple):
    nodes: Float[Array, "*elements corners 3"]
    properties: PyTree


@dataclasses.dataclass(frozen=True)
class CustomStrains:
    """A user's strains, less those at rest. What those add to the energy is in the stiffness."""

    function: ElementFunction

    def whole(
        self, local: Float[Array, " local"], element: CustomElement
    ) -> Float[Array, " terms"]:
        return jnp.ravel(self.function(element.nodes, local.reshape(-1, 3), element.properties))

    def __call__(
        self, local: Float[Array, " local"], element: CustomElement
    ) -> Float[Array, " terms"]:
        return self.whole(local, element) - self.whole(jnp.zeros_like(local), element)


class CustomNodes(Structure):
    """The nodes that were given. `masses` holds each one's share of the elements' mass."""

    connectivity: Int[Array, "elements corners"]
    masses: Float[Array, " nodes"]
    stress_function: ElementFunction | None = eqx.field(static=True)

    @property
    def blocks(self) -> Blocks:
        if (name := {2: "line", 3: "triangle"}.get(self.connectivity.shape[1])) is None:
            raise InputError(
                "Only elements of two or three nodes have a known shape. Write "
                "`system.force.mesh.displacements(q)` with your own cells."
            )
        return [(name, np.asarray(self.connectivity))]

    @property
    def turns(self) -> bool:
        return True

    def reach(self) -> Float[Array, ""]:
        return jnp.linalg.norm(jnp.ptp(self.elements.nodes, axis=1), axis=1).max() / 2

    def body_load(self, acceleration: Float[Array, "3"]) -> Float[Array, " n"]:
        return self.on_nodes(jnp.outer(self.masses, acceleration))

    def pressure_load(self, groups: list) -> Float[Array, " n"]:
        raise InputError("These elements have no faces for a pressure. Add up `probe`s as forces.")

    def stress_in(self, local: Float[Array, " local"], element: CustomElement) -> Float[Array, ""]:
        if self.stress_function is None:
            raise InputError("These elements have no stress. Pass `stress=` to `from_strains`.")
        found = self.stress_function(element.nodes, local.reshape(-1, 3), element.properties)
        return largest(jnp.abs(found))
