"""The invariance equation of the SSM at second order.

With `L(W) = A'W + WA` it reads `(L^2 + c_k L + w_k^2) W_k = -R_k`. `A` is one 2 x 2 block for each
master, so the equation splits into a real 4 x 4 system for each slave and pair of masters.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssmjax.numerics import epsilon, namespace

Forms = Float[Any, "slaves x x"]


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


def resonances(
    linear: Float[Array, "x x"],
    stiffness: Float[Array, " slaves"],
    damping: Float[Array, " slaves"],
) -> Bool[Array, "slaves m m"]:
    """Where an eigenvalue of a slave is the sum of one from each of two masters."""
    xp, count = namespace(linear), len(linear) // 2
    own_stiffness = -xp.diagonal(linear[count:, :count])
    half = -xp.diagonal(linear[count:, count:]) / 2
    root = xp.sqrt(half**2 - own_stiffness + 0j)
    fast = -half.astype(root.dtype) - root
    # The product of the roots gives the slow one without cancellation.
    slow = own_stiffness.astype(root.dtype) / xp.where(fast == 0, 1, fast)
    k, c = stiffness[:, None, None], damping[:, None, None]
    found = xp.zeros((len(stiffness), count, count), bool)
    for first, second in ((fast, fast), (fast, slow), (slow, slow)):
        total = (first[:, None] + second[None, :])[None]
        size = (xp.abs(first)[:, None] + xp.abs(second)[None, :])[None]
        x, y = total.real, total.imag
        miss = xp.abs(x * x - y * y + c * x + k) + xp.abs(2 * x * y + c * y)
        found |= miss <= epsilon(linear) ** 0.6 * (size**2 + xp.abs(c) * size + k)
    return found | found.swapaxes(1, 2)


def solve_blocks(
    linear: Float[Any, "x x"],
    stiffness: Float[Any, " slaves"],
    damping: Float[Any, " slaves"],
    right: Forms,
    resonant: Bool[Any, "slaves m m"],
) -> Forms:
    """Solve for uncoupled slaves, with zeros in the `resonant` blocks."""
    xp, count = namespace(linear, right), len(linear) // 2
    first, second = np.triu_indices(count)
    # The rows and columns of W that each pair's four unknowns occupy, and the way back.
    rows = first[:, None] + count * np.array([0, 0, 1, 1])
    columns = second[:, None] + count * np.array([0, 1, 0, 1])
    unknown = np.zeros((2 * count, 2 * count), np.int32)
    unknown[columns, rows] = unknown[rows, columns] = np.arange(rows.size).reshape(rows.shape)

    own, two = np.arange(count)[:, None] + count * np.arange(2), np.eye(2, dtype=linear.dtype)
    blocks, identity = linear[own[:, :, None], own[:, None, :]], np.eye(4, dtype=linear.dtype)
    operators = xp.einsum("pki,jl->pijkl", blocks[first], two)
    operators = (operators + xp.einsum("ik,plj->pijkl", two, blocks[second])).reshape(-1, 4, 4)
    sides = ((right + right.swapaxes(1, 2)) / 2).transpose(1, 2, 0)[rows, columns]

    def one_pair(pair: tuple[Any, Any, Any]) -> Float[Any, "4 slaves"]:
        operator, side, singular = pair
        k, c = stiffness[:, None, None], damping[:, None, None]
        matrices = (operator @ operator)[None] + c * operator[None] + k * identity[None]
        if xp is jnp:
            return jnp.where(singular[None], 0, jax.vmap(_eliminate, (0, 1), 1)(matrices, side))
        matrices[singular] = identity
        return np.where(singular, 0, np.linalg.solve(matrices, side.T[..., None])[..., 0].T)

    # One pair at a time stays in the cache, and compiles much faster than a second vmap.
    pairs = operators, sides, resonant[:, first, second].T
    if xp is jnp:
        solution = jax.lax.map(one_pair, pairs)
    else:
        solution = np.stack(list(map(one_pair, zip(*pairs, strict=True))))
    return solution.reshape(-1, len(right))[unknown].transpose(2, 0, 1)


def solve_invariance(
    linear: Float[Array, "x x"],
    stiffness: Float[Array, "slaves slaves"],
    damping: Float[Array, "slaves slaves"],
    quadratic: Forms,
    resonant: Bool[Array, "slaves m m"],
) -> Forms:
    """The `W_k`, with zeros in the `resonant` blocks."""
    diagonals = stiffness.diagonal(), damping.diagonal()
    if namespace(linear, quadratic) is np:
        return solve_blocks(linear, *diagonals, -quadratic, resonant)

    def equation(forms: Forms) -> Forms:
        # Only differentiation evaluates this. It keeps the whole matrices, whose derivatives
        # couple modes that share a frequency.
        def flow(w: Forms) -> Forms:
            return jnp.einsum("ra,krb->kab", linear, w) + jnp.einsum("kar,rb->kab", w, linear)

        rate = flow(forms)
        return flow(rate) + jnp.tensordot(damping, rate, 1) + jnp.tensordot(stiffness, forms, 1)

    return jax.lax.custom_linear_solve(
        equation,
        -quadratic,
        solve=lambda _, right: solve_blocks(linear, *diagonals, right, resonant),
        transpose_solve=lambda _, right: solve_blocks(linear.T, *diagonals, right, resonant),
    )


def in_time_unit(forms: Forms, linear: Float[Any, "x x"], time_scale: Any) -> tuple[Any, Any]:
    """`W_k` and `A` in a unit of time in which the paper's metric is the one that was asked for."""
    xp = namespace(forms, linear, time_scale)
    time_scale = (time_scale * xp.where(time_scale > 0, 1, np.nan)).astype(linear.dtype)
    scale = xp.repeat(xp.stack([xp.ones_like(time_scale), time_scale]), len(linear) // 2)
    return forms / xp.outer(scale, scale)[None], time_scale * linear * xp.outer(scale, 1 / scale)


def closed_form(forms: Forms, linear: Float[Any, "x x"]) -> Float[Any, " slaves"]:
    """The curvature along each slave, by the paper's Lemma 2."""
    xp, product = namespace(forms, linear), forms @ linear
    both = xp.stack([forms, product + product.swapaxes(1, 2)])
    return 4 * xp.sum(xp.trace(both, axis1=2, axis2=3) ** 2 - xp.sum(both**2, (2, 3)), axis=0)
