"""The slaves of a large system: Ritz vectors, refined until their curvatures settle.

Only the masters' quadratic forces excite the slaves. The Lanczos vectors that start from their
static responses converge to the slaves of largest curvature first, and the unconverged ones carry
the rest of the sum.
"""

import functools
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
    Krylov,
    Pencil,
    Ritz,
    ScalarLike,
    Spectrum,
    brief_kernel,
    detach,
    diagonalisation,
    doubles,
    is_eager,
    is_traced,
    kernel,
    nan_unless,
    real_scalar,
    with_pencil,
)
from ssmjax.system import System

# Refinement ends when the total moves by less than this part of the summed absolute curvatures,
# and no leading share that is not an eigenmode's moves by more than the second.
_TOTAL_SETTLED, _SHARE_SETTLED = 1e-6, 1e-7
# At the limit on vectors, shares that still move by more than this are warned of.
_SHARE_DOUBTFUL = 1e-2
_MOST_VECTORS = 768
# Curvatures are estimated for multiples of this many slaves, so that the steps share a program.
_SLAVES = 256


class _Problem(NamedTuple):
    """The known modes, and the masters' quadratic forces, which are the terms of `R_k`."""

    shapes: Float[np.ndarray, "n k"]
    eigenvalues: Float[np.ndarray, " k"]
    damping: Float[np.ndarray, " k"]
    masters: Int[np.ndarray, " m"]
    forces: Float[np.ndarray, "n terms"]
    terms: Int[np.ndarray, "terms 2"]
    time_scale: Float[np.ndarray, ""]


class _Slaves(NamedTuple):
    """The other known modes and then the Ritz vectors. Padding has no load."""

    loads: Float[np.ndarray, "slaves terms"]
    stiffness: Float[np.ndarray, " slaves"]
    damping: Float[np.ndarray, " slaves"]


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


def _slaves(problem: _Problem, space: Krylov, pairs: Ritz, count: int) -> _Slaves:
    """The slaves at this step, padded to `count`."""
    from scipy.optimize import lsq_linear

    others = np.delete(np.arange(len(problem.eigenvalues)), problem.masters)
    on_ritz = pairs.vectors.T @ (space.vectors[: space.size] @ problem.forces)
    loads = np.vstack([(problem.shapes.T @ problem.forces)[others], on_ritz])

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
    spare = (0, count - len(loads))
    return _Slaves(np.pad(loads, (spare, (0, 0))), np.pad(stiffness, spare), np.pad(damping, spare))


@brief_kernel
def _estimate(problem: _Problem, slaves: _Slaves) -> Float[Array, " slaves"]:
    """The curvature along each slave, by equation (16) and Lemma 2. It steers the refinement."""
    count, terms = len(problem.masters), problem.terms.T
    forms = jnp.zeros((len(slaves.loads), 2 * count, 2 * count))
    forms = forms.at[:, *terms].set(slaves.loads).at[:, *terms[::-1]].set(slaves.loads)
    own = (jnp.diag(part[problem.masters]) for part in (problem.eigenvalues, problem.damping))
    linear, (_, stiffness, damping) = linear_part(*own), map(jnp.asarray, slaves)
    idle = jnp.tile(~forms.any(axis=(1, 2), keepdims=True), (1, count, count))
    heights = solve_blocks(linear, stiffness, damping, -forms, idle)
    return closed_form(*in_time_unit(heights, linear, jnp.asarray(problem.time_scale)))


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
    """Add Lanczos vectors until the curvatures stop moving."""
    space, step = _start(pencil, problem), _step(problem)
    limit = max(_MOST_VECTORS, 6 * step)
    small = problem._replace(shapes=problem.shapes[:0], forces=problem.forces[:0])

    def curvatures(pairs: Ritz) -> np.ndarray:
        count = len(problem.eigenvalues) - len(problem.masters) + space.size
        slaves = _slaves(problem, space, pairs, _SLAVES * (1 + count // _SLAVES))
        return np.asarray(_estimate(small, slaves))[:count]

    before = curvatures(space.pairs())
    while True:
        space.grow(min(limit, space.size + step * max(1, space.size // (3 * step))))
        pairs = space.pairs()
        after = curvatures(pairs)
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


def _last_steps(size: int, pencil: Pencil, problem: _Problem) -> tuple[Ritz, _Slaves]:
    """That many Ritz vectors, and the slaves at the last two steps."""
    space, random, steps = _start(pencil, problem), np.random.default_rng(0), []
    count = len(problem.eigenvalues) + size
    for target in (max(size - _step(problem), 0), size):
        space.grow(target)
        if space.size < target:  # The forces drive nothing more, so any vectors will do.
            space.include(random.normal(size=(pencil.size, target - space.size)))
            space.grow(target)
        steps.append(_slaves(problem, space, space.pairs(), count))
    if space.size < size:
        raise InputError("The structure has too few vectors with mass.")
    return space.ritz(), _Slaves(*map(np.stack, zip(*steps, strict=True)))


def _of_fixed_size(system: System, problem: _Problem) -> Ritz:
    """For `jit`, which needs the size first. The vectors are NaN if the total has not settled."""
    known = len(problem.eigenvalues)
    size = min(4 * _step(problem), room := system.size - known)
    column, loads = doubles(2, known + size), doubles(2, known + size, len(problem.terms))
    like = Ritz(doubles(size), doubles(system.size, size), doubles(size))
    ritz, steps = with_pencil(
        functools.partial(_last_steps, size),
        (like, _Slaves._make((loads, column, column))),
        system.M,
        system.K,
        problem,
    )
    before, after = jax.vmap(_estimate, (None, 0))(problem, steps)
    settled = abs(after.sum() - before.sum()) <= 10 * _TOTAL_SETTLED * abs(after).sum()
    return jax.tree.map(functools.partial(nan_unless, settled | (size == room)), ritz)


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
    if is_eager((matrices, problem)):
        ritz = with_pencil(functools.partial(_until_settled, tolerance), None, *matrices, problem)
    else:
        ritz = _of_fixed_size(system, problem)
    basis = with_ritz(detach(system), fixed, ritz, first_place)
    slaves = np.delete(np.arange(len(basis.frequencies), dtype=np.int32), columns)
    if not is_traced((matrices, system.damping, known)):
        return basis
    return _following(system, known, basis, jnp.asarray(columns), jnp.asarray(slaves))
