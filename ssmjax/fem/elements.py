"""The nonlinear force of a finite-element mesh, derived from one element's strain energy."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float, Int, PyTree

from ssmjax.fem.limits import Limit
from ssmjax.forces import Derive, Entries, Force, Split, directional_derivative
from ssmjax.numerics import Dense, Operator, Sparse, concrete, full_precision, kernel, on_device

# An element's energy, given as a vector of which it is half the squared length.
EnergyTerms = Callable[[Float[Array, " local"], PyTree], Float[Array, " terms"]]

Vector = Float[Array, " n"]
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
    nodes: Nodes

    @property
    def mesh(self) -> Nodes:
        return self.nodes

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

    def derivative(self, derive: Derive, directions: Float[Array, "d n"]) -> Vector:
        # From the energy there are two derivatives fewer to trace than from the force.
        def one_element(local: Float[Array, "local d"], properties: PyTree) -> Array:
            force = jax.grad(lambda x: jnp.sum(self.strains(x, properties) ** 2) / 2)
            return derive(force, local.T)

        def add(total: Array, properties: PyTree, dofs: Array) -> Array:
            return total.at[dofs].add(jax.vmap(one_element)(padded[dofs], properties))

        padded = jnp.pad(directions.T, ((0, 1), (0, 0)))
        total, entries = jnp.zeros_like(padded[:, 0]), 64 * self.dofs.shape[1]
        size = directions.shape[1]
        return sum_over_elements(add, total, self.properties, self.dofs, size, entries)[:-1]

    def entries(
        self, stiffness: Operator, at: Vector | None = None, earlier: Entries = None
    ) -> Entries:
        if earlier is not None or not stiffness.is_sparse:
            return earlier
        return _layout(self.dofs, stiffness.matrix)

    def tangent(self, q: Vector, entries: Entries) -> Operator:
        return _as_operator(_element_slope(self, q, entries), entries, len(q))

    def split(
        self,
        mass: Operator,
        stiffness: Operator,
        viscous: bool,
        centre: Vector | None = None,
        entries: Entries = None,
    ) -> Split:
        if centre is None:
            return Split(self)
        # Of the energy |e0 + e|^2 / 2, the part e0 . e is quadratic, and so belongs to the matrix.
        local, slope = _element_parts(self, centre, entries)
        moved = dataclasses.replace(
            self, strains=Shifted(self.strains), properties=(self.properties, local)
        )
        return Split(moved, _as_operator(slope, entries, len(centre)))


class SlopeLayout(eqx.Module):
    """Where a mesh's element matrices go in a sparse one. Past the end is nowhere."""

    indices: Int[Array, "entries 2"]
    slots: Int[Array, "elements local local"]


def _layout(dofs: Int[Array, "elements local"], stiffness: Any) -> SlopeLayout:
    """The stiffness's own entries if they are known to serve, and otherwise one for each."""
    size, known, stored = stiffness.shape[0], concrete(dofs), concrete(stiffness.indices)
    if known is not None and stored is not None:
        keys = stored[:, 0] * np.int64(size + 1) + stored[:, 1]
        order = np.argsort(keys, kind="stable").astype(np.int32)
        wanted = known[:, :, None] * np.int64(size + 1) + known[:, None, :]
        slots = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
        free = (known < size)[:, :, None] & (known < size)[:, None, :]
        if np.all((keys[slots] == wanted) | ~free):
            return SlopeLayout(stiffness.indices, on_device(np.where(free, slots, len(keys))))
    pairs = jnp.stack(jnp.broadcast_arrays(dofs[:, :, None], dofs[:, None, :]), axis=-1)
    count, inside = pairs.size // 2, (pairs < size).all(axis=-1)
    own = jnp.where(inside, jnp.arange(count).reshape(inside.shape), count)
    return SlopeLayout(jnp.minimum(pairs, size - 1).reshape(count, 2), own)


def _element_slope(force: ElementForce, q: Vector, layout: SlopeLayout | None) -> Array:
    @jax.vmap
    def change(local: Array, properties: PyTree) -> Float[Array, "local local"]:
        def strains(x: Array) -> Array:
            return force.strains(x, properties)

        rest = jnp.zeros_like(local)
        before, now = jax.jacfwd(strains)(rest), jax.jacfwd(strains)(local)
        geometric = jax.hessian(lambda x: strains(x) @ strains(local))(rest)
        return now.T @ now - before.T @ before + geometric

    size, dofs = len(q), force.dofs
    elements = jnp.pad(q, (0, 1))[dofs], force.properties
    if layout is None:
        total = jnp.zeros((size, size), q.dtype)
        return total.at[dofs[:, :, None], dofs[:, None, :]].add(change(*elements), mode="drop")

    def add(total: Array, elements: PyTree, slots: Array) -> Array:
        return total.at[slots].add(change(*elements), mode="drop")

    count, entries = len(layout.indices), 8 * dofs.shape[1] ** 2
    values = sum_over_elements(
        add, jnp.zeros(count, q.dtype), elements, layout.slots, count, entries
    )
    return values


@dataclasses.dataclass(frozen=True)
class Shifted:
    """`e(x0 + x) - e(x0)`, for properties that are the original ones and each element's `x0`."""

    strains: EnergyTerms

    def __call__(self, x: Float[Array, " local"], properties: PyTree) -> Float[Array, " terms"]:
        original, centre = properties
        return self.strains(centre + x, original) - self.strains(centre, original)


@kernel
def _element_parts(
    force: ElementForce, centre: Vector, layout: SlopeLayout | None
) -> tuple[Array, ...]:
    slope = _element_slope(force, centre, layout)
    return jnp.pad(centre, (0, 1))[force.dofs], slope


def _as_operator(values: Array, layout: SlopeLayout | None, size: int) -> Operator:
    if layout is None:
        return Dense(values)
    return Sparse(BCOO((values, layout.indices), shape=(size, size)))
