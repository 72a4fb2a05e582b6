"""Bases of the lowest modes and Ritz vectors, which stand in for a large system's spectrum."""

import functools
from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssmjax.forces import Damping
from ssmjax.modal.basis import ModalBasis, make_basis, mass_shapes
from ssmjax.modal.modes import solve_modes
from ssmjax.modal.subspace import Subspace, ritz_labels
from ssmjax.numerics import (
    CONVERGED,
    MASSLESS,
    AnyArray,
    Factorisation,
    Krylov,
    Operator,
    Ritz,
    Solver,
    Spectrum,
    brief_kernel,
    detach,
    diagonalisation,
    fix_signs,
    on_device,
    solve_dense,
)
from ssmjax.system import Forcing, System

Square = Float[Array, "r r"]
# The most modes that are computed to reach a forcing's frequencies, without being asked for.
MAX_LOWEST_MODES = 512
# Ritz values that differ by less than this part are one repeated eigenvalue.
_REPEATED = 1e-7


def lowest_modes(
    system: System, indices: Iterable[int], frequency: float = 0.0, least: int = 0
) -> ModalBasis:
    """Modes to some way past these indices, and past that frequency if it is within reach."""
    # Whole eights let different masters share what has been compiled.
    count = min(max(least, 8 * (max(indices, default=0) // 8 + 2)), system.size)
    basis = solve_modes(system, count, sparse=True)
    while frequency and np.asarray(detach(basis.frequencies))[-1] < frequency:
        if count >= min(MAX_LOWEST_MODES, system.size):
            break
        count = min(2 * count, system.size)
        basis = solve_modes(system, count, sparse=True)
    return basis


def top_frequency(forcing: Forcing) -> float:
    """That of the highest harmonic that has a tenth of the largest one's size."""
    series = np.abs(np.asarray(forcing.waveform.coefficients))
    sizes = series.reshape(len(series), -1).max(axis=1)
    last = int(np.flatnonzero(sizes >= 0.1 * sizes.max()).max(initial=1))
    return float(np.max(forcing.frequency)) * max(1, (last + 1) // 2)


def _joined(
    C: Damping,
    known: ModalBasis,
    shapes: Float[Array, "n r"],
    stiffness: Square,
    converged: Bool[Array, " r"],
) -> ModalBasis:
    """The known basis, followed by vectors that are uncoupled from it and from each other."""
    values, highest = detach(stiffness.diagonal()), jnp.argmax(known.frequencies)
    # The first vector may be the twin of the last known mode.
    gaps = jnp.abs(jnp.diff(values, prepend=known.modal_stiffness[highest, highest][None]))
    steps = jnp.cumsum(gaps > _REPEATED * values, dtype=np.int32)
    groups = jnp.where(steps == 0, known.groups[highest], known.groups.max() + steps)
    apart = jnp.zeros((len(known.groups), len(groups)), stiffness.dtype)
    joined = make_basis(
        C,
        jnp.hstack([known.shapes, fix_signs(shapes)]),
        jnp.block([[known.modal_stiffness, apart], [apart.T, stiffness]]),
        jnp.append(known.groups, groups),
    )
    earlier = jnp.ones(known.exact, bool) if known.converged is None else known.converged
    return joined.labelled((), jnp.append(earlier, converged))


@brief_kernel
def _with_ritz(C: Damping, known: ModalBasis, ritz: Ritz) -> ModalBasis:
    stiffness, converged = jnp.diag(ritz.eigenvalues), ritz.residuals <= CONVERGED
    return _joined(C, known, ritz.vectors, stiffness, converged)


def with_ritz(
    system: System, known: ModalBasis, ritz: Ritz, first_place: int | None = None
) -> ModalBasis:
    """The known basis and then the Ritz vectors, labelled by column or from `first_place`."""
    if not (count := len(ritz.eigenvalues)):
        modes = on_device(np.ones(known.exact, bool))
        return known if known.converged is not None else known.labelled((), modes)
    system.C.require_known_beyond(known.exact)
    first = len(known.frequencies) if first_place is None else first_place
    joined, labels = _with_ritz(system.C, known, ritz), ritz_labels(system.size, first, count)
    return joined.labelled((*known.ritz_labels, *labels), joined.converged)


def beside_modes(
    M: Operator,
    K: Operator,
    modes: Float[Array, "n m"],
    stiffness: Float[Array, "m m"],
    vectors: Float[Array, "n r"],
) -> tuple[Float[Array, "n r"], Square, Square]:
    """The part of some vectors that is M-orthogonal to exact modes, and its mass and stiffness."""
    overlap = mass_shapes(M, K, modes, jnp.sqrt(detach(stiffness.diagonal()))).T @ vectors
    mass = vectors.T @ (M @ vectors)
    # A vector was made with unit mass, so one that has none has a made-up one.
    made_up = jnp.diag((mass.diagonal() < 2 * MASSLESS).astype(mass.dtype))
    return (
        vectors - modes @ overlap,
        mass + made_up - overlap.T @ overlap,
        vectors.T @ (K @ vectors) - overlap.T @ stiffness @ overlap,
    )


@brief_kernel
def _beside_kept(
    M: Operator,
    K: Operator,
    known: ModalBasis,
    kept: Int[np.ndarray, " m"],
    vectors: Float[Array, "n all"],
    columns: Int[np.ndarray, " r"],
) -> tuple[Float[Array, "n r"], Square, Square]:
    own = known.modal_stiffness[kept][:, kept]
    return beside_modes(M, K, known.shapes[:, kept], own, vectors[:, columns])


@brief_kernel
def _with_uncoupled(
    C: Damping,
    known: ModalBasis,
    vectors: Float[Array, "n r"],
    matrices: list[Square],
    spectrum: Spectrum,
) -> ModalBasis:
    mass, stiffness = matrices
    mixing, modal = diagonalisation(mass, stiffness, spectrum)
    # Each vector goes back to its own place, which need not be in order of frequency.
    rank = jnp.argsort(jnp.argsort(stiffness.diagonal() / mass.diagonal()))
    unconverged = jnp.zeros(len(rank), bool)
    joined = _joined(C, known, vectors @ mixing[:, rank], modal[rank][:, rank], unconverged)
    if not C.needs_modes:
        return joined
    # Ratios go by frequency, and modes that were followed are in another order.
    own = joined.modal_damping.at[: len(known.groups), : len(known.groups)].set(known.modal_damping)
    return eqx.tree_at(lambda basis: basis.modal_damping, joined, own)


def with_vectors(system: System, known: ModalBasis, subspace: Subspace) -> ModalBasis:
    """The known basis, and then the Ritz vectors of a subspace.

    They are made orthonormal and uncoupled for this system, and only within that subspace.
    """
    assert subspace.shapes is not None
    system.C.require_known_beyond(known.exact)
    kept, columns = np.array(subspace.indices, int), np.flatnonzero(~subspace.is_mode)
    vectors, *matrices = _beside_kept(system.M, system.K, known, kept, subspace.shapes, columns)
    joined = _with_uncoupled(system.C, known, vectors, matrices, solve_dense(*detach(matrices)))
    return joined.labelled((*known.ritz_labels, *subspace.ritz), joined.converged)


def _static_responses(depth: int, solver: Solver, known: Array, loads: Array) -> Ritz:
    lanczos = Krylov(solver, known, width=4 if loads.shape[1] <= 4 else 8)
    space = lanczos.grown(lanczos.start(loads, 32), 0)
    for _ in range(depth):
        space = lanczos.grown(space, space.size + space.waiting)
    return lanczos.ritz(space)


def with_responses(
    system: System, known: ModalBasis, loads: Float[AnyArray, "n k"], depth: int
) -> ModalBasis:
    """Add `depth` blocks of Lanczos, from the static responses to these loads."""
    solve = functools.partial(_static_responses, depth)
    ritz = Factorisation(system.M, system.K).run(solve, known.shapes, loads)
    return with_ritz(system, known, ritz)
