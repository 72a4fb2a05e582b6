"""Projection on some modes and on the span of any further vectors."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Complex, Float, Int

from ssmjax.forces import ModalDamping, Rayleigh
from ssmjax.modal.basis import ModalBasis
from ssmjax.modal.enrichment import beside_modes, with_vectors
from ssmjax.modal.reduced_model import MAX_TENSOR_MODES, ReducedModel, project_onto
from ssmjax.numerics import (
    Complement,
    Pencil,
    detach,
    diagonal_ratios,
    doubles,
    epsilon,
    host_or_kernel,
    is_eager,
    kernel,
    massless_eigenvalue,
    multiply,
    namespace,
    on_host,
    typical,
    with_pencil,
)
from ssmjax.system import System

Vectors = Float[Any, "n r"]
# Gives known Ritz vectors a derivative by the system.
Follow = Callable[[System, ModalBasis, Vectors], Vectors]

# A vector is dropped if no more than this part of it is new.
DEPENDENT = 1e-8


def _unit_columns(vectors: Any) -> Any:
    sizes = abs(vectors).max(axis=0, keepdims=True, initial=0)
    return vectors / namespace(sizes).where(sizes > 0, sizes, 1)


def principal_parts(vectors: Complex[Any, "n r"]) -> tuple[Vectors, Vectors]:
    """The real and imaginary parts, with each column turned so that the first is the larger."""
    xp = namespace(vectors)
    angles = xp.angle((_unit_columns(vectors) ** 2).sum(axis=0, keepdims=True))
    turned = vectors * xp.exp(-0.5j * angles)
    return turned.real, turned.imag


@host_or_kernel
def _in_known_modes(basis: ModalBasis, loads: Vectors) -> Vectors:
    xp, stiffness = namespace(basis, loads), basis.modal_stiffness.diagonal()[:, None]
    return basis.shapes @ (basis.shapes.T @ loads / xp.where(stiffness > 0, stiffness, np.inf))


def static_responses(system: System, basis: ModalBasis, loads: Vectors) -> Vectors:
    """`K^-1 loads` without the rigid-body modes, and without derivatives."""
    system, basis, loads = detach((system, basis, loads))
    found = _in_known_modes(basis, loads)
    found = np.asarray(found) if is_eager() and is_eager(found) else found
    if basis.exact == system.size:
        return found

    def beyond(pencil: Pencil, known: Vectors, loads: Vectors) -> Vectors:
        return Complement(pencil, known).solve(loads)

    matrices = system.mass, system.stiffness
    return found + with_pencil(beyond, doubles(*loads.shape), *matrices, basis.shapes, loads)


def _host_matrices(system: System) -> tuple[Any, ...]:
    matrices = detach((system.mass, system.stiffness))
    if isinstance(system.mass, BCOO) and system.mass.dtype == np.float64:
        return with_pencil(lambda pencil: (pencil.mass, pencil.stiffness), None, *matrices)
    return tuple(map(on_host, matrices))


def independent(
    system: System, modes: Float[Any, "n m"], vectors: Vectors, floor: Any = DEPENDENT
) -> tuple[Float[np.ndarray, "n new"], Int[np.ndarray, " new"]]:
    """What is new in each vector, orthonormal in the energy norm, and the columns that had any.

    A column is dropped if no more than `floor` of it is new, beyond the modes and earlier columns.
    """
    mass, stiffness = _host_matrices(system)
    count, columns = modes.shape[1], _unit_columns(np.hstack([modes, vectors], dtype=float))
    floors = np.maximum(np.broadcast_to(floor, vectors.shape[1]), 100 * epsilon(system.mass))
    elastic, inertia = stiffness @ columns, mass @ columns
    # The shift gives rigid-body modes an energy too.
    energies, masses = (np.einsum("nr,nr->r", columns, part) for part in (elastic, inertia))
    shift = max(energies[:count].sum() / masses[:count].sum(), 0) if count else 0
    shift += 1e3 * epsilon(system.mass) * stiffness.diagonal().sum() / mass.diagonal().sum()
    kept, duals = np.empty((2, *columns.shape[::-1]))
    chosen: list[int] = []
    for column, least in enumerate(np.append(np.zeros(count), floors)):
        vector, found = columns[:, column], len(chosen)
        for _ in range(2):
            vector = vector - (duals[:found] @ vector) @ kept[:found]
        dual = stiffness @ vector + shift * (mass @ vector)
        square = vector @ dual
        if square > least**2 * (energies[column] + shift * masses[column]) and found < system.size:
            kept[found], duals[found] = vector / np.sqrt(square), dual / np.sqrt(square)
            chosen.append(column)
    return kept[count : len(chosen)].T, np.array(chosen[count:], int) - count


@kernel
def _completed(system: System, basis: ModalBasis, modes: Int[Any, " m"], vectors: Array) -> Array:
    """Under `jit` the size is fixed, so a dependent vector makes way for an arbitrary one."""
    shapes, stiffness = basis.shapes[:, modes], basis.modal_stiffness[jnp.ix_(modes, modes)]
    vectors = jnp.linalg.qr(_unit_columns(jnp.hstack([shapes, vectors])))[0][:, len(modes) :]
    masses = jnp.sum(vectors * multiply(system.mass, vectors), axis=0, keepdims=True)
    vectors /= jnp.sqrt(jnp.where(masses > 0, masses, 1))
    vectors, mass, stiffness = beside_modes(system, shapes, stiffness, vectors)
    return vectors[:, jnp.argsort(stiffness.diagonal() / mass.diagonal())]


def _of_unit_mass(system: System, vectors: Vectors) -> Vectors:
    """Columns of unit energy, scaled to a mass that may be made up, in order of frequency."""
    mass, stiffness = _host_matrices(system)
    stiffest = massless_eigenvalue(typical(diagonal_ratios(mass.diagonal(), stiffness.diagonal())))
    masses = np.maximum(np.einsum("nr,nr->r", vectors, mass @ vectors), 1 / stiffest)
    return (vectors / np.sqrt(masses))[:, np.argsort(-masses)]


@host_or_kernel
def _projected_damping(basis: ModalBasis, mass_shapes: Vectors) -> Float[Array, "r r"]:
    weights = basis.shapes.T @ mass_shapes
    return weights.T @ basis.modal_damping @ weights


def onto_labelled(
    system: System,
    basis: ModalBasis,
    labels: tuple[int, ...],
    vectors: Vectors,
    follow: Follow | None,
) -> ReducedModel:
    """The model with a column for each label: that mode, or from `n` up its column of `vectors`.

    The modes follow the system, with their derivatives. The rest are held, unless they `follow`.
    """
    if max(labels) < system.size:
        return project_onto(system, basis, labels, MAX_TENSOR_MODES)
    vectors = follow(system, basis, detach(vectors)) if follow else detach(vectors)
    # With every mode at hand, `ModalDamping` is a matrix like any other.
    by_modes = isinstance(system.damping, ModalDamping) and basis.exact == system.size
    if by_modes:
        none = jax.tree.map(lambda x: np.zeros((), system.mass.dtype), Rayleigh())
        system = eqx.tree_at(lambda s: s.damping, system, none)
    joined = with_vectors(system, basis, labels, vectors)
    model = project_onto(system, joined, labels, MAX_TENSOR_MODES)
    if not by_modes:
        return model
    damping = _projected_damping(basis, model.mass_shapes)
    return dataclasses.replace(model, damping=damping, proportional=False)


def project_span(
    system: System,
    basis: ModalBasis,
    modes: Iterable[int],
    vectors: Vectors,
    floor: Any = DEPENDENT,
    follow: Follow | None = None,
) -> ReducedModel:
    """The model on these modes and on the span of the vectors, as Ritz vectors that ascend."""
    modes = tuple(map(int, modes))
    fixed, known, vectors = detach((system, basis, vectors))
    if is_eager((fixed, known, vectors)):
        shapes = np.asarray(known.shapes)[:, modes]
        vectors = _of_unit_mass(fixed, independent(fixed, shapes, vectors, floor)[0])
        vectors = np.hstack([shapes, vectors], dtype=shapes.dtype)
    else:
        vectors = _completed(fixed, known, np.array(modes, np.int32), vectors)
        vectors = jnp.hstack([known.shapes[:, modes], vectors])
    labels = range(system.size + len(modes), system.size + vectors.shape[1])
    return onto_labelled(system, basis, (*modes, *labels), vectors, follow)
