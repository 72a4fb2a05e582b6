"""The invariance equation of the SSM at second order: the paper's equation (16).

With `L(W) = A'W + WA` it reads `(L^2 + c_k L + w_k^2) W_k = -R_k`. `A` is one 2 x 2 block for each
master, so the equation splits into a real 4 x 4 system for each slave and pair of masters.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssmjax.numerics import epsilon

Forms = Float[Array, "slaves x x"]
Linear = Float[Array, "x x"]
BySlave = Float[Array, " slaves"]
ByBlock = Bool[Array, "slaves m m"]


def linear_part(stiffness: Float[Array, "m m"], damping: Float[Array, "m m"]) -> Linear:
    """The masters' `A` of equation (19), from their modal stiffness and damping."""
    count = len(stiffness)
    velocities = np.eye(count, 2 * count, count, stiffness.dtype)
    return jnp.vstack([velocities, -jnp.hstack([stiffness, damping])])


def _eliminate(matrix: Float[Array, "4 4"], right: Float[Array, "4"]) -> Float[Array, "4"]:
    """Gaussian elimination with row pivoting, in array operations that vectorise.

    A LAPACK call for each of these many tiny systems costs far more than their arithmetic.
    """
    rest = jnp.concatenate([matrix, right[:, None]], axis=1)
    pivots = []
    for _ in range(len(right)):
        pivot, others = rest[0], []
        for row in rest[1:]:
            larger = jnp.abs(row[0]) > jnp.abs(pivot[0])
            others.append(jnp.where(larger, pivot, row))
            pivot = jnp.where(larger, row, pivot)
        pivots.append(pivot[1:] / pivot[0])
        if others:
            rest = jnp.stack([row[1:] - row[0] * pivots[-1] for row in others])
    solution: list[Array] = []
    for pivot in reversed(pivots):
        solution.insert(0, pivot[-1] - sum(a * x for a, x in zip(pivot, solution, strict=False)))
    return jnp.stack(solution)


def resonances(linear: Linear, stiffness: BySlave, damping: BySlave) -> ByBlock:
    """Where condition (13) fails: a slave's eigenvalue is the sum of two of the masters'."""
    count = len(linear) // 2
    own_stiffness = -jnp.diagonal(linear[count:, :count])
    half = -jnp.diagonal(linear[count:, count:]) / 2
    root = jnp.sqrt(half**2 - own_stiffness + 0j)
    fast = -half.astype(root.dtype) - root
    # The product of the roots gives the slow one without cancellation.
    slow = own_stiffness.astype(root.dtype) / jnp.where(fast == 0, 1, fast)
    first = jnp.stack([fast, fast, slow])[:, None, :, None]
    second = jnp.stack([fast, slow, slow])[:, None, None, :]
    total, size = first + second, jnp.abs(first) + jnp.abs(second)
    k, c = stiffness[None, :, None, None], damping[None, :, None, None]
    x, y = total.real, total.imag
    miss = jnp.abs(x * x - y * y + c * x + k) + jnp.abs(2 * x * y + c * y)
    found = (miss <= epsilon(linear) ** 0.6 * (size**2 + jnp.abs(c) * size + k)).any(axis=0)
    return found | found.swapaxes(1, 2)


def solve_blocks(
    linear: Linear, stiffness: BySlave, damping: BySlave, right: Forms, resonant: ByBlock
) -> Forms:
    """Solve `B_k W_k = right` for uncoupled slaves, with zeros in the `resonant` blocks."""
    count = len(linear) // 2
    first, second = np.triu_indices(count)
    # The rows and columns of W that each pair's four unknowns occupy, and the way back.
    rows = first[:, None] + count * np.array([0, 0, 1, 1])
    columns = second[:, None] + count * np.array([0, 1, 0, 1])
    unknown = np.zeros((2 * count, 2 * count), np.int32)
    unknown[columns, rows] = unknown[rows, columns] = np.arange(rows.size).reshape(rows.shape)

    own, two = np.arange(count)[:, None] + count * np.arange(2), np.eye(2, dtype=linear.dtype)
    blocks, identity = linear[own[:, :, None], own[:, None, :]], np.eye(4, dtype=linear.dtype)
    operators = jnp.einsum("pki,jl->pijkl", blocks[first], two)
    operators = (operators + jnp.einsum("ik,plj->pijkl", two, blocks[second])).reshape(-1, 4, 4)
    sides = ((right + right.swapaxes(1, 2)) / 2).transpose(1, 2, 0)[rows, columns]

    def one_pair(pair: tuple[Array, Array, Array]) -> Float[Array, "4 slaves"]:
        operator, side, singular = pair
        k, c = stiffness[:, None, None], damping[:, None, None]
        matrices = (operator @ operator)[None] + c * operator[None] + k * identity[None]
        return jnp.where(singular[None], 0, jax.vmap(_eliminate, (0, 1), 1)(matrices, side))

    # One pair at a time stays in the cache, and compiles much faster than a second vmap.
    solution = jax.lax.map(one_pair, (operators, sides, resonant[:, first, second].T))
    return solution.reshape(-1, len(right))[unknown].transpose(2, 0, 1)


def solve_invariance(
    linear: Linear,
    stiffness: Float[Array, "slaves slaves"],
    damping: Float[Array, "slaves slaves"],
    quadratic: Forms,
    resonant: ByBlock,
) -> Forms:
    """The `W_k` of equation (16), with zeros in the `resonant` blocks."""
    diagonals = stiffness.diagonal(), damping.diagonal()

    def equation(forms: Forms) -> Forms:
        # `B_k W_k` of equation (18). Only differentiation evaluates it. It keeps the whole
        # matrices, whose derivatives couple modes that share a frequency.
        def flow(w: Forms) -> Forms:
            return jnp.einsum("ra,krb->kab", linear, w) + jnp.einsum("kar,rb->kab", w, linear)

        rate = flow(forms)
        return flow(rate) + jnp.tensordot(damping, rate, 1) + jnp.tensordot(stiffness, forms, 1)

    # Both directions share one trace of the solver.
    blocks = jax.jit(solve_blocks)
    return jax.lax.custom_linear_solve(
        equation,
        -quadratic,
        solve=lambda _, right: blocks(linear, *diagonals, right, resonant),
        transpose_solve=lambda _, right: blocks(linear.T, *diagonals, right, resonant),
    )


def in_time_unit(
    forms: Forms, linear: Linear, time_scale: Float[Array, ""]
) -> tuple[Forms, Linear]:
    """`W_k` and `A` in a unit of time in which the paper's metric is the one that was asked for."""
    time_scale = (time_scale * jnp.where(time_scale > 0, 1, np.nan)).astype(linear.dtype)
    scale = jnp.repeat(jnp.stack([jnp.ones_like(time_scale), time_scale]), len(linear) // 2)
    return forms / jnp.outer(scale, scale)[None], time_scale * linear * jnp.outer(scale, 1 / scale)


def closed_form(forms: Forms, linear: Linear) -> BySlave:
    """The curvature along each slave, by the paper's Lemma 2."""
    product = forms @ linear
    both = jnp.stack([forms, product + product.swapaxes(1, 2)])
    return 4 * jnp.sum(jnp.trace(both, axis1=2, axis2=3) ** 2 - jnp.sum(both**2, (2, 3)), axis=0)
