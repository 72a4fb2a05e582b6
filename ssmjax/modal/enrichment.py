"""Bases of the lowest modes and Ritz vectors, which stand in for a large system's spectrum."""

import functools
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssmjax.errors import InputError
from ssmjax.forces import Damping, ModalDamping
from ssmjax.modal.basis import ModalBasis, make_basis, mass_shapes
from ssmjax.modal.modes import solve_modes
from ssmjax.numerics import (
    CONVERGED,
    MASSLESS,
    Krylov,
    Pencil,
    Ritz,
    concrete,
    detach,
    eigen,
    fix_signs,
    host_or_kernel,
    multiply,
    namespace,
    with_pencil,
)
from ssmjax.system import Forcing, System

# The most modes that are computed to reach a forcing's frequencies, without being asked for.
MAX_LOWEST_MODES = 512


def state_directions(masters: Float[Array, "n m"]) -> Float[Array, "x 2 n"]:
    """The physical `(q, v)` along each coordinate of `x = (xi, xi')`."""
    return jnp.einsum("ab,nm->ambn", jnp.eye(2, dtype=masters.dtype), masters).reshape(
        -1, 2, len(masters)
    )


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


def require_known_damping(damping: Damping, exact: int) -> None:
    if not isinstance(damping, ModalDamping) or damping.ratios.size == 1:
        return
    ratios = concrete(damping.ratios)
    if ratios is None or np.ptp(ratios[exact:]) > 0:
        raise InputError(
            "A Ritz vector has no mode number, so it cannot take its own ratio from this "
            f"ModalDamping. Give every mode from index {exact} on the same fixed ratio, pass a "
            "`basis=` that holds all the others, or pass `sparse=False`."
        )


@host_or_kernel
def _joined(damping: Damping, known: ModalBasis, shapes: Array, stiffness: Array) -> ModalBasis:
    xp, values = namespace(damping, known, shapes, stiffness), detach(stiffness.diagonal())
    highest = xp.argmax(known.frequencies)
    # The first vector may be the twin of the last known mode.
    gaps = xp.abs(xp.diff(values, prepend=known.modal_stiffness[highest, highest][None]))
    steps = xp.cumsum(gaps > 1e-7 * values, dtype=np.int32)
    groups = xp.where(steps == 0, known.groups[highest], known.groups.max() + steps)
    apart = xp.zeros((len(known.groups), len(groups)), stiffness.dtype)
    return make_basis(
        damping,
        xp.hstack([known.shapes, fix_signs(shapes)]),
        xp.block([[known.modal_stiffness, apart], [apart.T, stiffness]]),
        xp.append(known.groups, groups),
    )


@host_or_kernel
def _appended(first: Array, second: Array) -> Array:
    return namespace(first, second).append(first, second)


def _extended(
    system: System, known: ModalBasis, shapes: Any, stiffness: Any, converged: Any, labels: Any
) -> ModalBasis:
    if len(labels):
        require_known_damping(system.damping, known.exact)
    earlier: Any = np.ones(known.exact, bool) if known.converged is None else known.converged
    joined = _joined(system.damping, known, shapes, stiffness) if len(labels) else known
    return joined.labelled((*known.ritz_labels, *labels), _appended(earlier, converged))


def with_ritz(
    system: System, known: ModalBasis, ritz: Ritz, first_label: int | None = None
) -> ModalBasis:
    """The known basis and then the Ritz vectors. A label is `n` plus the column, by default."""
    first = system.size + len(known.frequencies) if first_label is None else first_label
    labels = range(first, first + len(ritz.eigenvalues))
    stiffness, converged = namespace(ritz).diag(ritz.eigenvalues), ritz.residuals <= CONVERGED
    return _extended(system, known, ritz.vectors, stiffness, converged, labels)


def beside_modes(
    system: System, modes: Float[Array, "n m"], stiffness: Float[Array, "m m"], vectors: Array
) -> tuple[Float[Array, "n r"], Float[Array, "r r"], Float[Array, "r r"]]:
    """The part of some vectors that is M-orthogonal to exact modes, and its mass and stiffness."""
    inertia, elastic = multiply(system.mass, vectors), multiply(system.stiffness, vectors)
    xp = namespace(inertia, modes, stiffness)
    overlap = mass_shapes(system, modes, xp.sqrt(detach(stiffness.diagonal()))).T @ vectors
    mass = vectors.T @ inertia
    # A vector was made with unit mass, so one that has none has a made-up one.
    made_up = xp.diag((mass.diagonal() < 2 * MASSLESS).astype(mass.dtype))
    return (
        vectors - modes @ overlap,
        mass + made_up - overlap.T @ overlap,
        vectors.T @ elastic - overlap.T @ stiffness @ overlap,
    )


@host_or_kernel
def _carried(
    system: System, known: ModalBasis, kept: Any, vectors: Array, columns: Any
) -> tuple[Array, Array]:
    modes, own = known.shapes[:, kept], known.modal_stiffness[kept][:, kept]
    vectors, mass, stiffness = beside_modes(system, modes, own, vectors[:, columns])
    xp, spectrum = namespace(mass), eigen.solve_dense(*detach((mass, stiffness)))
    mixing, modal = spectrum.shapes, xp.diag(spectrum.eigenvalues)
    if xp is jnp:
        mixing, modal = eigen.diagonalisation(mass, stiffness, spectrum)
    # Each vector goes back to its own place, which need not be in order of frequency.
    rank = xp.argsort(xp.argsort(stiffness.diagonal() / mass.diagonal()))
    return vectors @ mixing[:, rank], modal[rank][:, rank]


def with_vectors(
    system: System, known: ModalBasis, modes: tuple[int, ...], vectors: Float[Array, "n m"]
) -> ModalBasis:
    """A basis in which `modes` can be found, with those that are labels made from `vectors`.

    They are made orthonormal and uncoupled for this system, and only among `modes`.
    """
    ritz = np.array(modes) >= system.size
    kept = np.array(modes)[~ritz]
    shapes, stiffness = _carried(system, known, kept, vectors, np.flatnonzero(ritz))
    labels = np.array(modes)[ritz].tolist()
    return _extended(system, known, shapes, stiffness, np.zeros(len(labels), bool), labels)


def _static_responses(
    depth: int, pencil: Pencil, known: np.ndarray, loads: np.ndarray, motions: np.ndarray
) -> Ritz:
    space = Krylov(pencil, known, loads)
    space.include(motions)
    for _ in range(depth):
        space.grow(space.size + space.waiting)
    return space.ritz()


def with_responses(
    system: System, known: ModalBasis, loads: Any, depth: int, motions: Any = None
) -> ModalBasis:
    """Add `depth` blocks of Lanczos, from the static responses and any further motions."""
    motions = np.zeros((system.size, 0)) if motions is None else motions
    solve = functools.partial(_static_responses, depth)
    ritz = with_pencil(solve, None, system.mass, system.stiffness, known.shapes, loads, motions)
    return with_ritz(system, known, ritz)
