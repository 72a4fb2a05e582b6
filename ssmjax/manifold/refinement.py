"""The slaves of a large system: Ritz vectors, refined until their curvatures settle.

Only the masters' quadratic forces excite the slaves. The Lanczos vectors that start from their
static responses converge to the slaves of largest curvature first, and the unconverged ones carry
the rest of the sum.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ssmjax.errors import InputError, warn
from ssmjax.manifold.coupling import quadratic_forces
from ssmjax.manifold.invariance import closed_form, in_time_unit, solve_blocks
from ssmjax.modal import ModalBasis, beside_modes, make_basis, with_ritz
from ssmjax.numerics import (
    CONVERGED,
    Krylov,
    Pencil,
    Ritz,
    Spectrum,
    detach,
    diagonalisation,
    doubles,
    host_or_kernel,
    is_eager,
    is_traced,
    kernel,
    with_pencil,
)
from ssmjax.system import System

# Refinement ends when the total moves by less than this part of the summed absolute curvatures,
# and no leading share that is not an eigenmode's moves by more than the second.
_TOTAL_SETTLED, _SHARE_SETTLED = 1e-6, 1e-7
# At the limit on vectors, shares that still move by more than this are warned of.
_SHARE_DOUBTFUL = 1e-2
_MOST_VECTORS = 768


class _Problem(NamedTuple):
    """What the host needs to follow the curvature."""

    shapes: Float[np.ndarray, "n k"]
    eigenvalues: Float[np.ndarray, " k"]
    damping: Float[np.ndarray, " k"]
    masters: Int[np.ndarray, " m"]
    forces: Float[np.ndarray, "n terms"]
    terms: Int[np.ndarray, "terms 2"]
    time_scale: Float[np.ndarray, ""]


def _estimate(problem: _Problem, space: Krylov, pairs: Ritz) -> Float[np.ndarray, " slaves"]:
    """The curvature along the other known modes and then the Ritz vectors, by Lemma 2.

    It only steers the refinement. In NumPy it can run in a callback, and is not compiled anew for
    each size.
    """
    from scipy.optimize import lsq_linear

    masters, count = problem.masters, len(problem.masters)
    others = np.delete(np.arange(len(problem.eigenvalues)), masters)
    loads = np.vstack([
        (problem.shapes.T @ problem.forces)[others],
        pairs.vectors.T @ (space.vectors[: space.size] @ problem.forces),
    ])  # fmt: skip
    forms = np.zeros((len(loads), 2 * count, 2 * count))
    forms[:, *problem.terms.T] = forms[:, *problem.terms.T[::-1]] = loads

    # This law holds Rayleigh damping and one modal ratio exactly.
    unit = max(problem.eigenvalues.max(), space.pencil.shift)
    known, wanted = (
        np.abs(values[:, None] / unit) ** np.array([0, 0.5, 1])
        for values in (problem.eigenvalues, pairs.eigenvalues)
    )
    law = lsq_linear(known, problem.damping, (0, np.inf), "bvls").x
    damping = np.append(problem.damping[others], wanted @ law)
    stiffness = np.append(problem.eigenvalues[others], pairs.eigenvalues)
    stiffness = stiffness * (1 + 1e-9) + space.pencil.shift  # Keeps a resonance finite.

    linear = np.eye(2 * count, k=count)
    linear[count:] = -np.hstack(
        [np.diag(x[masters]) for x in (problem.eigenvalues, problem.damping)]
    )
    resonant = np.zeros((len(forms), count, count), bool)
    heights = solve_blocks(linear, stiffness, damping, -forms, resonant)
    return closed_form(*in_time_unit(heights, linear, problem.time_scale))


def _movement(
    before: np.ndarray, after: np.ndarray, pairs: Ritz, tolerance: float
) -> tuple[float, float]:
    """How far the total has moved, and the leading shares that are not yet an eigenmode's."""
    scale = np.abs(after).sum()
    if scale == 0:
        return 0.0, 0.0
    order = np.argsort(-np.abs(after))
    shares = np.abs(after[order]) / scale
    earlier = np.pad(np.sort(np.abs(before))[::-1] / scale, (0, len(after) - len(before)))
    unsure = np.pad(pairs.residuals > CONVERGED, (len(after) - len(pairs.residuals), 0))[order]
    leading = np.cumsum(shares[::-1])[::-1] > tolerance
    leading[:5] |= shares[:5] > 1e-4  # People read the first few, even where one dominates.
    moved = np.abs(shares - earlier)[leading & unsure].max(initial=0)
    return abs(after.sum() - before.sum()) / scale, moved


def _step(problem: _Problem) -> int:
    """Two Lanczos blocks at least. Few distinct sizes let calls share what has been compiled."""
    return 32 * -(-len(problem.terms) // 16)


def _start(pencil: Pencil, problem: _Problem) -> Krylov:
    if not all(np.isfinite(part).all() for part in problem):
        raise InputError(
            "The force has no second derivative at rest, or the basis holds NaN. Select modes on "
            "a system whose force is smooth, then project the real one."
        )
    return Krylov(pencil, problem.shapes, problem.forces)


def _until_settled(tolerance: float, pencil: Pencil, problem: _Problem) -> Ritz:
    space, step = _start(pencil, problem), _step(problem)
    limit = max(_MOST_VECTORS, 6 * step)
    before = _estimate(problem, space, space.pairs())
    while True:
        space.grow(min(limit, space.size + step * max(1, space.size // (3 * step))))
        pairs = space.pairs()
        after = _estimate(problem, space, pairs)
        total, share = _movement(before, after, pairs, tolerance)
        settled = space.size > step and total <= _TOTAL_SETTLED and share <= _SHARE_SETTLED
        if settled or not space.waiting:
            return space.ritz()
        if space.size >= limit:
            break
        before = after
    if total > 1e2 * _TOTAL_SETTLED or share > _SHARE_DOUBTFUL:
        warn(
            f"The curvature has not settled with {space.size} Ritz vectors: in the last step the "
            f"total moved by {total:.0e} and a leading share by {share:.0e}. Use fewer or lower "
            "masters, or pass `basis=modal_basis(system, count)` with more modes."
        )
    return space.ritz()


def _of_fixed_size(size: int, pencil: Pencil, problem: _Problem) -> Ritz:
    """For `jit`, which needs the size first. It is a failure if the total has not settled."""
    space, random, totals = _start(pencil, problem), np.random.default_rng(0), []
    for target in (max(size - _step(problem), 0), size):
        space.grow(target)
        if space.size < target:  # The forces drive nothing more, so any vectors will do.
            space.include(random.normal(size=(pencil.size, target - space.size)))
            space.grow(target)
        totals.append(_estimate(problem, space, space.pairs()))
    moved, _ = _movement(totals[0], totals[1], space.pairs(), 1.0)
    if space.size < size or not (size == space.room or moved <= 10 * _TOTAL_SETTLED):
        raise InputError("The total curvature has not settled.")
    return space.ritz()


@kernel
def _following(
    system: System, known: ModalBasis, basis: ModalBasis, masters: Array, slaves: Array
) -> ModalBasis:
    """The same basis, in which the masters move with the system and the slaves keep their span.

    That span holds the SSM and, being a Krylov space, its adjoint too. So the total curvature has
    its true first derivative.
    """
    own, others = jnp.ix_(masters, masters), jnp.ix_(slaves, slaves)
    modes, stiffness = known.shapes[:, masters], known.modal_stiffness[own]
    vectors, *projected = beside_modes(
        system.M, system.K, modes, stiffness, basis.shapes[:, slaves]
    )
    values = jnp.diagonal(basis.modal_stiffness)[slaves]
    identity = jnp.eye(len(slaves), dtype=values.dtype)
    spectrum = Spectrum(values, identity, basis.groups[slaves], jnp.zeros_like(values))
    mixing, modal = diagonalisation(*projected, spectrum)
    shapes = basis.shapes.at[:, masters].set(modes).at[:, slaves].set(vectors @ mixing)
    modal = basis.modal_stiffness.at[own].set(stiffness).at[others].set(modal)
    moving = make_basis(system.C, shapes, modal, basis.groups)
    return moving.labelled(basis.ritz_labels, basis.converged)


@host_or_kernel
def _diagonals(*matrices: Array) -> list[Array]:
    return [matrix.diagonal() for matrix in matrices]


def refined_basis(
    system: System,
    known: ModalBasis,
    masters: tuple[int, ...],
    tolerance: float = 0.01,
    time_scale: Any = 1.0,
    first_place: int | None = None,
) -> ModalBasis:
    """`known`, with Ritz vectors that stand in for all the other slaves of the masters.

    The slaves that hold all but `tolerance` of the curvature are the leading ones.
    """
    columns, fixed = np.array(known.columns(masters), np.int32), detach(known)
    system.force.require_flat_at_rest("The SSM")
    forces, terms = quadratic_forces(detach(system.force), fixed.shapes, columns)
    eigenvalues, damping = _diagonals(fixed.modal_stiffness, fixed.modal_damping)
    problem = _Problem._make(
        (fixed.shapes, eigenvalues, damping, columns, forces, terms, time_scale)
    )
    matrices = system.M, system.K
    if is_eager((matrices, problem)):
        ritz = with_pencil(functools.partial(_until_settled, tolerance), None, *matrices, problem)
    else:
        size = min(4 * _step(problem), system.size - len(fixed.frequencies))
        like = Ritz(doubles(size), doubles(system.size, size), doubles(size))
        ritz = with_pencil(functools.partial(_of_fixed_size, size), like, *matrices, problem)
    basis = with_ritz(detach(system), fixed, ritz, first_place)
    slaves = np.delete(np.arange(len(basis.frequencies), dtype=np.int32), columns)
    if not is_traced((matrices, system.damping, known)):
        return basis
    return _following(system, known, basis, jnp.asarray(columns), jnp.asarray(slaves))
