"""The slope of each kind of force away from rest, and the same force measured from there."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float, Int, PyTree

from ssmjax.errors import InputError
from ssmjax.fem.elements import ElementForce, EnergyTerms, sum_over_elements
from ssmjax.forces import BlackBox, Force, pattern_of, slope_along, split_at_rest
from ssmjax.numerics import (
    Matrix,
    Pattern,
    as_matrix,
    concrete,
    find_pattern,
    kernel,
    matrix_of,
    on_device,
    on_host,
    places,
    probe,
)
from ssmjax.system import System, takes_viscous_slope, with_slopes

Vector = Float[Array, " n"]


class Layout(eqx.Module):
    """Where a mesh's element matrices go in a sparse one. Past the end is nowhere."""

    indices: Int[Array, "entries 2"]
    slots: Int[Array, "elements local local"]


def _layout(dofs: Int[Array, "elements local"], stiffness: BCOO) -> Layout:
    """The stiffness's own entries if they are known to serve, and otherwise one for each."""
    size, known, stored = stiffness.shape[0], concrete(dofs), concrete(stiffness.indices)
    if known is not None and stored is not None:
        keys = stored[:, 0] * np.int64(size + 1) + stored[:, 1]
        order = np.argsort(keys, kind="stable").astype(np.int32)
        wanted = known[:, :, None] * np.int64(size + 1) + known[:, None, :]
        slots = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
        free = (known < size)[:, :, None] & (known < size)[:, None, :]
        if np.all((keys[slots] == wanted) | ~free):
            return Layout(stiffness.indices, on_device(np.where(free, slots, len(keys))))
    pairs = jnp.stack(jnp.broadcast_arrays(dofs[:, :, None], dofs[:, None, :]), axis=-1)
    count, inside = pairs.size // 2, (pairs < size).all(axis=-1)
    own = jnp.where(inside, jnp.arange(count).reshape(inside.shape), count)
    return Layout(jnp.minimum(pairs, size - 1).reshape(count, 2), own)


def _element_slope(force: ElementForce, q: Vector, layout: Layout | None) -> Matrix:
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
    return BCOO((values, layout.indices), shape=(size, size))


def _black_box_slope(force: BlackBox, q: Vector, pattern: Pattern, exact: bool) -> Any:
    return pattern.on_host(functools.partial(force.slope_along, np.asarray(q), exact=exact))


def structure_of(
    force: Force, stiffness: Matrix, at: Any = None, earlier: Any = None
) -> Layout | Pattern | None:
    """What `tangent` needs to know of the entries: those at `at`, and the `earlier` ones."""
    if isinstance(force, ElementForce):
        if not isinstance(stiffness, BCOO):
            return None
        return _layout(force.dofs, stiffness) if earlier is None else earlier
    size = stiffness.shape[0]
    if isinstance(force, BlackBox):
        if earlier is not None:  # A polynomial has the same entries everywhere.
            return earlier
        guess = scipy.sparse.csr_array(on_host(stiffness)) != 0
        product = functools.partial(force.slope_along, force.steps * np.asarray(probe(size, float)))
        return find_pattern(product, guess, 1e-6)
    if not isinstance(stiffness, BCOO):
        return None
    guess = places(stiffness) if earlier is None else earlier.structure
    if guess is None:
        raise InputError(
            "`preload` must know where this sparse stiffness has entries. Close over the matrix, "
            "or over its indices, in place of passing it to `jit` or `vmap`."
        )
    at = probe(size, stiffness.dtype) if at is None else at
    return pattern_of(force, at, 0, guess, prune=False)


def tangent(force: Force, q: Vector, structure: Any) -> Matrix:
    """The derivative of the force by `q`, with no velocity."""
    if isinstance(force, ElementForce):
        return _element_slope(force, q, structure)
    if isinstance(force, BlackBox):
        return as_matrix(_black_box_slope(force, q, structure, False), "The black box's slope")
    return matrix_of(functools.partial(slope_along, force, q, 0), q, structure)


@dataclasses.dataclass(frozen=True)
class Shifted:
    """`e(x0 + x) - e(x0)`, for properties that are the original ones and each element's `x0`."""

    strains: EnergyTerms

    def __call__(self, x: Float[Array, " local"], properties: PyTree) -> Float[Array, " terms"]:
        original, centre = properties
        return self.strains(centre + x, original) - self.strains(centre, original)


@kernel
def _element_parts(force: ElementForce, centre: Vector, layout: Layout | None) -> tuple[Array, ...]:
    slope = _element_slope(force, centre, layout)
    return jnp.pad(centre, (0, 1))[force.dofs], slope.data if isinstance(slope, BCOO) else slope


def measured_from(system: System, centre: Vector, structure: Any) -> System:
    """The system in `q - centre`, without the constant force there."""
    force, mass, stiffness, dissipative = system.force, system.mass, system.stiffness, None
    elastic: Any
    if isinstance(force, ElementForce):
        # Of the energy |e0 + e|^2 / 2, the part e0 . e is quadratic, and so belongs to the matrix.
        local, elastic = _element_parts(force, centre, structure)
        if structure is not None:
            elastic = BCOO((elastic, structure.indices), shape=stiffness.shape)
        force = dataclasses.replace(
            force, strains=Shifted(force.strains), properties=(force.properties, local)
        )
    elif isinstance(force, BlackBox):
        slope = _black_box_slope(force, centre, structure, True)
        slope = (slope + slope.T) / 2
        force = force.measured_from(np.asarray(centre, float), slope)
        elastic = as_matrix(slope, "The black box's slope").astype(mass.dtype)
    else:
        viscous = takes_viscous_slope(system.damping, stiffness)
        force, elastic, dissipative = split_at_rest(force, mass, stiffness, viscous, centre)
    total = centre if system.equilibrium is None else system.equilibrium + centre
    return with_slopes(system, force, elastic, dissipative, total)
