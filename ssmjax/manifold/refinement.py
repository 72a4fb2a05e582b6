"""The slaves of a large system: Ritz vectors, refined until their curvatures settle.

Only the masters' quadratic forces excite the slaves. The Lanczos vectors that start from their
static responses converge to the slaves of largest curvature first, and the unconverged ones carry
the rest of the sum.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ssmjax.errors import InputError, warn
from ssmjax.manifold.coupling import Quadratic, pairs_within, quadratic_forces
from ssmjax.manifold.invariance import closed_form, in_time_unit, linear_part, solve_blocks
from ssmjax.modal import ModalBasis, beside_modes, make_basis, with_ritz
from ssmjax.numerics import (
    CONVERGED,
    Factorisation,
    Krylov,
    Pencil,
    Ritz,
    ScalarLike,
    Solver,
    Space,
    Spectrum,
    brief_kernel,
    detach,
    diagonalisation,
    is_eager,
    is_traced,
    kernel,
    nan_unless,
    real_scalar,
    ritz_pairs,
)
from ssmjax.system import System

# Refinement ends when the total moves by less than this part of the summed absolute curvatures,
# and no leading share that is not an eigenmode's moves by more than the second.
_TOTAL_SETTLED, _SHARE_SETTLED = 1e-6, 1e-7
# A share can pause by chance, so its vector's residual must also be below this.
_NEARLY_CONVERGED = 3e-3
# At the limit on vectors, shares that still move by more than this are warned of.
_SHARE_DOUBTFUL = 1e-2
_MOST_VECTORS = 768


class _Problem(NamedTuple):
    """The known modes, and the masters' quadratic forces, which are the terms of `R_k`."""

    shapes: Float[Array, "n k"]
    eigenvalues: Float[Array, " k"]
    damping: Float[Array, " k"]
    masters: Int[Array, " m"]
    forces: Float[Array, "n terms"]
    terms: Int[Array, "terms 2"]
    time_scale: Float[Array, ""]


@brief_kernel
def _problem(
    known: ModalBasis,
    masters: np.ndarray,
    quadratic: Quadratic,
    terms: np.ndarray,
    time_scale: Array,
) -> _Problem:
    diagonals = known.modal_stiffness.diagonal(), known.modal_damping.diagonal()
    forces = quadratic.seconds[: len(terms)].T / 2
    return _Problem._make((known.shapes, *diagonals, masters, forces, terms, time_scale))


def _damping_law(problem: _Problem, unit: Array, eigenvalues: Float[Array, " r"]) -> Array:
    """The known modes' damping at other eigenvalues. Rayleigh's and one modal ratio stay exact."""
    known, wanted = (
        abs(values[:, None] / unit) ** np.array([[0, 0.5, 1]])
        for values in (problem.eigenvalues, eigenvalues)
    )
    # The best fit with no negative term is the best among those on each choice of terms.
    choices = np.array(list(itertools.product([0.0, 1.0], repeat=3)))
    laws = jax.lax.map(lambda on: jnp.linalg.lstsq(known * on[None], problem.damping)[0], choices)
    laws = laws.clip(0)
    return wanted @ laws[((laws @ known.T - problem.damping[None]) ** 2).sum(axis=1).argmin()]


@brief_kernel
def _estimate(pencil: Pencil, problem: _Problem, space: Space) -> tuple[Array, Array]:
    """The curvature along each known mode and Ritz vector, and the residuals of the latter.

    It is equation (16) and Lemma 2, and steers the refinement. A master's is zero.
    """
    pairs, shift = ritz_pairs(pencil, space.progress), pencil.scales.shift
    on_modes = (problem.shapes.T @ problem.forces).at[problem.masters].set(0)
    loads = jnp.vstack([on_modes, pairs.vectors.T @ (space.vectors @ problem.forces)])
    unit = jnp.maximum(problem.eigenvalues.max(), shift)
    damping = jnp.append(problem.damping, _damping_law(problem, unit, pairs.eigenvalues))
    # The change keeps a resonance finite.
    stiffness = jnp.append(problem.eigenvalues, pairs.eigenvalues) * (1 + 1e-9) + shift

    count, terms = len(problem.masters), problem.terms.T
    forms = jnp.zeros((len(loads), 2 * count, 2 * count))
    forms = forms.at[:, *terms].set(loads).at[:, *terms[::-1]].set(loads)
    own = (jnp.diag(part[problem.masters]) for part in (problem.eigenvalues, problem.damping))
    linear, idle = linear_part(*own), ~forms.any(axis=(1, 2), keepdims=True)
    heights = solve_blocks(linear, stiffness, damping, -forms, jnp.tile(idle, (1, count, count)))
    return closed_form(*in_time_unit(heights, linear, problem.time_scale)), pairs.residuals


def _movement(
    before: np.ndarray, after: np.ndarray, residuals: np.ndarray, tolerance: float
) -> tuple[float, float, float]:
    """How far the total has moved, and the leading shares that are not yet an eigenmode's.

    The third number is the largest residual of a leading slave.
    """
    scale = np.abs(after).sum()
    if scale == 0:
        return 0.0, 0.0, 0.0
    order = np.argsort(-np.abs(after))
    shares = np.abs(after[order]) / scale
    earlier = np.pad(np.sort(np.abs(before))[::-1] / scale, (0, len(after) - len(before)))
    residuals = np.pad(residuals, (len(after) - len(residuals), 0))[order]
    leading = np.cumsum(shares[::-1])[::-1] > tolerance
    leading[:5] |= shares[:5] > 1e-4  # People read the first few, even where one dominates.
    moved = np.abs(shares - earlier)[leading & (residuals > CONVERGED)].max(initial=0)
    return abs(after.sum() - before.sum()) / scale, moved, residuals[leading].max(initial=0)


def _step(problem: _Problem) -> int:
    """Two Lanczos blocks at least. Few distinct sizes let calls share what has been compiled."""
    return 32 * -(-len(problem.terms) // 16)


def _until_settled(tolerance: float, solver: Solver, problem: _Problem) -> Ritz:
    """Add Lanczos vectors until the curvatures stop moving."""
    if not all(np.isfinite(part).all() for part in problem):
        raise InputError(
            "The force has no second derivative at rest, or the basis holds NaN. Select modes on "
            "a system whose force is smooth, then project the real one."
        )
    lanczos, step = Krylov(solver, problem.shapes), _step(problem)
    space = lanczos.grown(lanczos.start(problem.forces, 4 * step), 0)
    limit = max(_MOST_VECTORS, 6 * step)
    before = np.asarray(_estimate(solver.pencil, problem, space)[0])
    while True:
        space = lanczos.grown(
            space, min(limit, space.size + step * max(1, space.size // (3 * step)))
        )
        after, residuals = map(np.asarray, _estimate(solver.pencil, problem, space))
        total, share, residual = _movement(before, after, residuals, tolerance)
        still = space.size > step and total <= _TOTAL_SETTLED and share <= _SHARE_SETTLED
        if (still and residual <= _NEARLY_CONVERGED) or not space.waiting:
            return lanczos.ritz(space)
        if space.size >= limit:
            break
        before = after
    if total > 1e2 * _TOTAL_SETTLED or share > _SHARE_DOUBTFUL:
        warn(
            f"The curvature has not settled with {space.size} Ritz vectors: in the last step the "
            f"total moved by {total:.0e} and a leading share by {share:.0e}. Use fewer or lower "
            "masters, or pass `basis=modal_basis(system, count)` with more modes."
        )
    return lanczos.ritz(space)


def _of_fixed_size(solver: Solver, problem: _Problem) -> Ritz:
    """For `jit`, which needs the size first. The vectors are NaN if the total has not settled."""
    pencil, step = solver.pencil, _step(problem)
    size = min(4 * step, room := pencil.size - len(problem.eigenvalues))
    lanczos, places = Krylov(solver, problem.shapes), size + max(len(problem.terms), 8)
    # Once the forces drive nothing more, any vectors will do.
    empty = lanczos.start(problem.forces, places, spare=pencil.random_loads(0, size))

    def grow(space: Space, target: Array) -> tuple[Space, Array]:
        space = lanczos.grown(space, target)
        return space, _estimate(pencil, problem, space)[0]

    targets = jnp.array([max(size - step, 0), size])
    space, curvatures = jax.lax.scan(grow, empty, targets)
    before, after = curvatures[0], curvatures[1]
    settled = abs(after.sum() - before.sum()) <= 10 * _TOTAL_SETTLED * abs(after).sum()
    valid = (settled | (size == room)) & (space.size == size)
    return jax.tree.map(functools.partial(nan_unless, valid), lanczos.ritz(space, size))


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


def refined_basis(
    system: System,
    known: ModalBasis,
    masters: tuple[int, ...],
    tolerance: float = 0.01,
    time_scale: ScalarLike = 1.0,
    first_place: int | None = None,
) -> ModalBasis:
    """`known`, with Ritz vectors that stand in for all the other slaves of the masters.

    The slaves that hold all but `tolerance` of the curvature are the leading ones.
    """
    columns, fixed = np.array(known.columns(masters), np.int32), detach(known)
    system.force.require_flat_at_rest("The SSM")
    quadratic = quadratic_forces(detach(system.force), fixed.shapes, columns)
    terms, scale = pairs_within(system.force, len(masters)), real_scalar(time_scale, "time_scale")
    problem = _problem(fixed.labelled((), None), columns, quadratic, terms, scale)
    matrices = system.M, system.K
    eager = is_eager((matrices, problem))
    refine = functools.partial(_until_settled, tolerance) if eager else _of_fixed_size
    ritz = Factorisation(*matrices).run(refine, problem)
    basis = with_ritz(detach(system), fixed, ritz, first_place)
    slaves = np.delete(np.arange(len(basis.frequencies), dtype=np.int32), columns)
    if not is_traced((matrices, system.damping, known)):
        return basis
    return _following(system, known, basis, jnp.asarray(columns), jnp.asarray(slaves))
