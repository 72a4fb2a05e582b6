"""The nonlinear force of a finite-element mesh, derived from one element's strain energy."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ssmjax.fem.limits import Limit
from ssmjax.forces import Force, directional_derivative
from ssmjax.numerics import full_precision

# An element's energy, given as a vector of which it is half the squared length.
EnergyTerms = Callable[[Float[Array, " local"], PyTree], Float[Array, " terms"]]

# Elements are taken in chunks that hold about this many numbers, which bounds the memory.
_CHUNK_ENTRIES = 2**19


def _in_chunks(tree: PyTree, entries: int, **fill: Any) -> PyTree:
    """Each leaf's rows in equal chunks, the last filled up as `jnp.pad` is told."""

    def split(leaf: Array) -> Array:
        chunks = _chunk_count(len(leaf), entries)
        padding = [(0, -len(leaf) % chunks)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, **fill).reshape(chunks, -1, *leaf.shape[1:])

    return jax.tree.map(split, tree)


def _chunk_count(count: int, entries: int) -> int:
    return -(-count // max(1, _CHUNK_ENTRIES // entries))


def map_over_elements(function: Callable[..., PyTree], *rows: PyTree, entries: int) -> PyTree:
    """`vmap(function)(*rows)`, in chunks of elements that are each `entries` numbers big."""
    count = len(jax.tree.leaves(rows)[0])
    if _chunk_count(count, entries) == 1:
        return jax.vmap(function)(*rows)
    step = jax.checkpoint(lambda chunk: jax.vmap(function)(*chunk))
    results = jax.lax.map(step, _in_chunks(rows, entries, mode="edge"))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


def sum_over_elements(
    add: Callable[[PyTree, PyTree, Int[Array, "chunk ..."]], PyTree],
    total: PyTree,
    properties: PyTree,
    places: Int[Array, "elements ..."],
    nowhere: int,
    entries: int,
) -> PyTree:
    """Fold `add(total, properties, places)` over chunks of elements, each `entries` numbers big.

    The last chunk is filled with copies of an element whose `places` are all `nowhere`.
    """
    if _chunk_count(len(places), entries) == 1:
        return add(total, properties, places)
    properties = _in_chunks(properties, entries, mode="edge")
    places = _in_chunks(places, entries, constant_values=nowhere)
    step = jax.checkpoint(lambda total, chunk: (add(total, *chunk), None))
    return jax.lax.scan(step, total, (properties, places))[0]


class Nodes(eqx.Module):
    """The nodes of a structure: a line for a beam, a grid for a panel, and a list for a solid.

    Attributes:
        coordinates: `(x, z)` for a beam, and otherwise `(x, y, z)`, at rest.
        translations: The DOF that moves each node along each axis, or `n` where it is held.
    """

    coordinates: Float[Array, "*nodes axes"]
    translations: Int[Array, "*nodes axes"]

    def displacements(self, q: Float[Array, " n"]) -> Float[Array, "*nodes axes"]:
        """How far `q` moves each node."""
        return jnp.pad(jnp.asarray(q), (0, 1))[self.translations]

    def limit_within(self, system: Any) -> Limit | None:
        """A check of the motion, if the elements or their damping fail at large amplitudes."""
        return None


class ElementForce(Force):
    """The gradient of the summed strain energies, less its linear part.

    An element's energy is half the squared length of `strains(displacement, properties)`. That is
    zero at rest and quadratic in the displacement, as von Karman and Green strains are. Each leaf
    of `properties` has one row for each element. `dofs` numbers each element's DOFs, and gives a
    fixed one the number `n`.
    """

    strains: EnergyTerms = eqx.field(static=True)
    properties: PyTree
    dofs: Int[Array, "elements local"]
    mesh: Nodes

    @full_precision
    def __call__(
        self, q: Float[Array, " n"], v: Float[Array, " n"] | None = None
    ) -> Float[Array, " n"]:
        def one_element(local: Array, properties: PyTree) -> Array:
            # For a cubic f, f(q) - f'(0) q = f''(q / 3)[q, q] / 2. Subtracting the linear part
            # instead would lose every digit at small amplitudes.
            force = jax.grad(lambda x: jnp.sum(self.strains(x, properties) ** 2) / 2)
            return directional_derivative(force, local / 3, local, local) / 2

        def add(total: Array, properties: PyTree, dofs: Array) -> Array:
            return total.at[dofs].add(jax.vmap(one_element)(padded[dofs], properties))

        padded = jnp.pad(jnp.asarray(q), (0, 1))
        padded = padded.astype(jnp.result_type(padded, self.mesh.coordinates))
        total, entries = jnp.zeros_like(padded), 64 * self.dofs.shape[1]
        return sum_over_elements(add, total, self.properties, self.dofs, len(q), entries)[:-1]

    @property
    def is_cubic(self) -> bool:
        return True

    @full_precision
    def reduced_tensors(
        self, shapes: Float[Array, "n m"]
    ) -> tuple[Float[Array, "m m m"], Float[Array, "m m m m"]]:
        """With the strains `L_i x_i + Q_ij x_i x_j`, both follow from `L'Q` and `Q'Q`."""
        size, count = shapes.shape
        first, second = np.triu_indices(count)
        padded = jnp.pad(shapes, ((0, 1), (0, 0)))

        def one_element(local: Float[Array, "local m"], properties: PyTree) -> tuple[Array, Array]:
            def along(*directions: Array) -> Array:
                rest = jnp.zeros_like(local[:, 0])
                return directional_derivative(
                    lambda x: self.strains(x, properties), rest, *directions
                )

            pairs = jax.vmap(jax.vmap(along, (None, 1), 1), (1, None), 1)(local, local)
            return jax.vmap(along, 1, 1)(local), pairs[:, first, second] / 2

        def add(totals: list[Array], properties: PyTree, dofs: Array) -> list[Array]:
            parts = jax.vmap(one_element)(padded[dofs], properties)
            linear, quadratic = (part.reshape(-1, part.shape[-1]) for part in parts)
            return [totals[0] + linear.T @ quadratic, totals[1] + quadratic.T @ quadratic]

        totals = [jnp.zeros((rows, len(first)), shapes.dtype) for rows in (count, len(first))]
        entries = self.dofs.shape[1] * count**2
        mixed, square = sum_over_elements(add, totals, self.properties, self.dofs, size, entries)

        pair = np.zeros((count, count), np.int32)
        pair[first, second] = pair[second, first] = np.arange(len(first))
        mixed, square = mixed[:, pair], square[pair][:, :, pair]
        return (
            mixed + mixed.swapaxes(0, 1) + mixed.swapaxes(0, 2),
            (square + square.swapaxes(1, 2) + square.swapaxes(1, 3)) * (2 / 3),
        )
