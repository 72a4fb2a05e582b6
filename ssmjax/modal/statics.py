"""The static equilibrium that is reached by raising a load from zero."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse.linalg import splu

from ssmjax.fem import tangent
from ssmjax.forces import Force
from ssmjax.numerics import Matrix, after, dense, epsilon, factorise, kernel, on_host, probe
from ssmjax.system import System

Vector = Float[Array, " n"]
Scalar = Float[Array, ""]

_MOST_ITERATIONS, _MOST_IN_A_STEP = 4000, 14


class Outcome(enum.IntEnum):
    RUNNING = 0
    REACHED = 1
    UNSUPPORTED = 2
    BUCKLES = 3
    SNAPS = 4
    STALLS = 5


def _solve_on_host(stiffness: Matrix, slope: Matrix, loads: Any) -> tuple[np.ndarray, np.ndarray]:
    matrix = scipy.sparse.csc_array(on_host(stiffness)) + scipy.sparse.csc_array(on_host(slope))
    loads, failed = np.asarray(loads), np.full(loads.shape, np.nan, loads.dtype)
    if not (np.isfinite(matrix.data).all() and np.isfinite(loads).all()):
        return failed, np.array(False)
    solve = factorise(((matrix + matrix.T) / 2).tocsr())
    definite = solve is not None
    if solve is None or abs(matrix - matrix.T).max() > 1e-13 * abs(matrix).max():
        try:
            solve = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3).solve
        except RuntimeError:  # It is exactly singular.
            return failed, np.array(False)
    return solve(loads).astype(loads.dtype), np.array(definite)


def _solve(
    stiffness: Matrix, slope: Matrix, loads: Float[Array, "n k"]
) -> tuple[Float[Array, "n k"], Bool[Array, ""]]:
    """The displacements, and whether `stiffness + slope` is positive definite."""
    if isinstance(stiffness, BCOO):
        like = jax.ShapeDtypeStruct(loads.shape, loads.dtype), jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(
            _solve_on_host, like, stiffness, slope, loads, vmap_method="sequential"
        )
    matrix = stiffness + dense(slope)
    solution = jnp.linalg.solve(matrix, loads)
    return solution, jnp.isfinite(jnp.linalg.cholesky(after(solution, matrix))).all()


def _diagonal(matrix: Matrix) -> Vector:
    if not isinstance(matrix, BCOO):
        return jnp.diagonal(matrix)
    rows, columns = matrix.indices.T
    total = jnp.zeros(matrix.shape[0], matrix.dtype)
    return total.at[rows].add(jnp.where(rows == columns, matrix.data, 0), mode="drop")


def _internal(stiffness: Matrix, force: Force, q: Vector) -> Vector:
    return stiffness @ q + force(q, jnp.zeros_like(q)).astype(q.dtype)


class Path(NamedTuple):
    """The last stable equilibrium, and Newton's iteration towards the next."""

    level: Scalar  # The part of the load that `q` carries.
    q: Vector
    rate: Vector  # The derivative of `q` by the level.
    step: Scalar
    trial: Vector
    correction: Scalar
    iterations: Int[Array, ""]  # In this step.
    total: Int[Array, ""]
    unstable: Scalar  # The lowest level at which the same path was seen to be unstable.
    outcome: Int[Array, ""]


def _iterate(system: System, load: Vector, structure: Any, path: Path) -> Path:
    """One solve. If it ends a step, that is kept or shortened. The first step has no length."""
    stiffness, precision, first = system.stiffness, epsilon(load), path.total == 0
    inertia, elastic = _diagonal(system.mass), _diagonal(stiffness)
    # These weights make displacements and rotations comparable.
    stiffest = jnp.max(jnp.where(inertia > 0, elastic / inertia, 0))
    weights = jnp.sqrt(jnp.where(inertia > 0, inertia, elastic / stiffest))

    def size(vector: Vector) -> Scalar:
        return jnp.abs(weights * vector).max()

    target = jnp.minimum(path.level + path.step, 1)
    residual = target * load - _internal(stiffness, system.force, path.trial)
    # At rest there is no residual, and any load will show a motion that nothing resists.
    residual = jnp.where(first, weights * probe(len(load), load.dtype), residual)
    slope = tangent(system.force, path.trial, structure)
    solution, definite = _solve(stiffness, slope, jnp.stack([residual, load], 1))
    change, rate = solution.T
    supported = definite & (change @ residual > 2 * precision * change**2 @ elastic)
    change = jnp.where(first, 0, change)
    trial, correction = path.trial + change, size(change)
    at_rounding = (correction <= precision**0.35 * size(trial)) & (2 * correction > path.correction)
    converged = (correction <= precision**0.6 * size(trial)) | at_rounding

    # Newton's method may land beyond a snap. On one path, each DOF moves by an amount between
    # those that the two ends predict, and these are alike, unless a kink lies between them.
    moved, before, now = trial - path.q, path.step * path.rate, path.step * rate
    slack = jnp.maximum(jnp.abs(before), jnp.abs(now)) / 8 + jnp.abs(before - now) / 2
    excess = size(jnp.maximum(jnp.abs(moved - (before + now) / 2) - slack, 0))
    between = excess <= 1e-3 * size(moved) + 10 * correction + 100 * precision * size(trial)
    short = path.step <= 1e-3 * path.level + precision**0.6
    alike = short | (size(before - now) <= jnp.maximum(size(before), size(now)) / 2)
    follows = converged & between & alike
    near = short | (size(moved - before) <= size(before))
    kept = follows & definite
    ended = converged | ~near | (path.iterations >= _MOST_IN_A_STEP) | ~jnp.isfinite(correction)

    level = jnp.where(kept, target, path.level)
    q, new_rate = jnp.where(kept, trial, path.q), jnp.where(kept, rate, path.rate)
    step = jnp.where(first, 1, jnp.where(kept, 2, 1 / 4) * path.step)
    step = jnp.where(step < 0.9 * (1 - level), step, 1 - level)
    # Past a fold the load would do negative work. Past a branch point it does not.
    buckled = follows & ~definite & (rate @ load > 0)
    unstable = jnp.where(buckled, jnp.minimum(target, path.unstable), path.unstable)
    stuck = ended & ~kept & (step < precision**0.4 * level + precision)
    outcome = jnp.select(
        [
            first & ~supported,
            kept & (level >= 1 - 4 * precision),
            stuck & (unstable < 1.01 * level),
            stuck & (level > 0),
            stuck | (path.total >= _MOST_ITERATIONS),
        ],
        [Outcome.UNSUPPORTED, Outcome.REACHED, Outcome.BUCKLES, Outcome.SNAPS, Outcome.STALLS],
    ).astype(jnp.int32)
    return Path(
        level, q, new_rate,
        step=jnp.where(ended, step, path.step),
        trial=jnp.where(ended, q + step * new_rate, trial),
        correction=jnp.where(ended, jnp.inf, correction),
        iterations=jnp.where(ended, 0, path.iterations + 1),
        total=path.total + 1, unstable=unstable, outcome=outcome,
    )  # fmt: skip


@kernel
def follow(system: System, load: Vector, structure: Any) -> Path:
    """Raise the load for as long as the equilibrium is stable and moves continuously."""
    rest, zero, count = jnp.zeros_like(load), jnp.zeros((), load.dtype), jnp.zeros((), jnp.int32)
    start = Path(zero, rest, rest, zero, rest, zero, count, count, zero + jnp.inf, count)
    return jax.lax.while_loop(
        lambda path: path.outcome == Outcome.RUNNING,
        lambda path: _iterate(system, load, structure, path),
        start,
    )


@kernel
def implicit(stiffness: Matrix, force: Force, load: Vector, structure: Any, q: Vector) -> Vector:
    """The equilibrium `q`, with the derivatives that keep it one."""
    fixed, fixed_force = jax.lax.stop_gradient((stiffness, force))
    slope = tangent(fixed_force, q, structure)

    def solve(slope: Matrix) -> Any:
        return lambda _, right: _solve(fixed, slope, right[:, None])[0][:, 0]

    return jax.lax.custom_root(
        lambda x: _internal(stiffness, force, x) - load,
        q,
        lambda _, guess: guess,
        lambda linear, right: jax.lax.custom_linear_solve(
            linear, right, solve(slope), solve(slope.T)
        ),
    )
