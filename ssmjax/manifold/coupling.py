"""The quadratic forces that the masters exert on every mode: the paper's `R_k`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float, Int

from ssmjax.forces import Force, directional_derivative, state_directions
from ssmjax.manifold.forces import second_derivatives
from ssmjax.numerics import detach, epsilon, host_or_kernel, kernel, namespace, probe


def _pairs(force: Force, masters: int) -> Int[np.ndarray, "pairs 2"]:
    """The entries of a symmetric form in `x = (xi, xi')` that the force can have."""
    return np.stack(np.triu_indices(masters * (1 + force.uses_velocity)), 1).astype(np.int32)


@host_or_kernel
def _directions(shapes: Float[Array, "n k"], masters: Int[Any, " m"]) -> Float[Array, "d 2 n"]:
    """`(q, v)` along each coordinate of `x`, and then along an error in the shapes' `q` and `v`."""
    xp, count = namespace(shapes), shapes.shape[1]
    error = detach(shapes) @ xp.asarray(probe(count, shapes.dtype)) / count**0.5
    rows = shapes[:, masters].T, error[None]
    units = np.eye(2, dtype=shapes.dtype)[:, None, :, None]
    return xp.concatenate([unit * part[:, None, :] for part in rows for unit in units])


def quadratic_forces(
    force: Force, shapes: Float[Array, "n k"], masters: Int[np.ndarray, " m"]
) -> tuple[Float[Any, "n pairs"], Int[np.ndarray, "pairs 2"]]:
    """The distinct entries of the quadratic form in `x` on each DOF, and their subscripts."""
    pairs = _pairs(force, len(masters))
    if not force.is_traceable:
        everywhere = scipy.sparse.eye_array(len(shapes), format="csr")
        return force.coefficients(shapes[:, masters], everywhere, 2)[:, *pairs.T], pairs
    return second_derivatives(force, _directions(shapes, masters), pairs).T / 2, pairs


@host_or_kernel
def _arranged(
    seconds: Float[Array, "pairs n"], shapes: Float[Array, "n k"], places: Int[Any, "x+2 x+2"]
) -> tuple[Array, Array]:
    xp, count = namespace(seconds, shapes), len(places) - 2
    modal = xp.pad(seconds @ shapes, ((0, 1), (0, 0)))
    leak = xp.linalg.norm(detach(modal)[places[:count, count:]], axis=2)
    leak = xp.repeat(leak, count // 2, axis=1)
    return modal[places[:count, :count]].transpose(2, 0, 1) / 2, leak + leak.T


def quadratic_forms(
    force: Force, shapes: Float[Array, "n k"], masters: Int[np.ndarray, " m"]
) -> tuple[Float[Any, "k x x"], Float[Any, "x x"]]:
    """`R_k`, such that the force on mode k is `x' R_k x` to second order, and its leak.

    The leak is the size of the quadratic forces that a unit error in the masters' shapes would add.
    """
    count = len(masters)
    if not force.is_traceable:  # It clears its own noise.
        forms = np.asarray(force.coefficients(shapes[:, masters], shapes, 2))
        leak = np.zeros((2 * count, 2 * count), forms.dtype)
        return np.pad(forms, ((0, 0), (0, count), (0, count))), leak
    kinds = 1 + force.uses_velocity
    errors = np.indices((kinds * count, kinds), np.int32).reshape(2, -1).T
    errors[:, 1] += 2 * count
    pairs = np.vstack([_pairs(force, count), errors])
    places = np.full((2 * count + 2,) * 2, len(pairs), np.int32)
    places[*pairs.T] = places[*pairs.T[::-1]] = np.arange(len(pairs))
    return _arranged(second_derivatives(force, _directions(shapes, masters), pairs), shapes, places)


def above_noise(forms: Float[Any, "k x x"], leak: Float[Any, "x x"]) -> Bool[Any, "k m m"]:
    """Which couplings exceed what the rounding errors in the mode shapes would give alone."""
    count = len(leak) // 2
    noise = epsilon(forms) ** 0.75 * (namespace(forms).linalg.norm(forms, axis=0) + leak)
    return (abs(forms) > noise[None]).reshape(-1, 2, count, 2, count).any(axis=(1, 3))


@kernel
def is_smooth_at_rest(force: Force, shapes: Array, columns: Int[Any, " m"]) -> Bool[Array, ""]:
    """False if the second derivative jumps at rest, as that of `v * abs(v)` does."""
    masters = shapes[:, columns]
    directions = state_directions(masters)
    direction = jnp.tensordot(probe(len(directions), masters.dtype), directions, 1)

    def second(distance: Array) -> Array:
        point = distance * direction
        return directional_derivative(lambda x: force(*x), point, direction, direction)

    tiny = epsilon(masters) ** 2
    values = jax.vmap(second)(jnp.array([tiny, -tiny, 1e3 * tiny, -1e3 * tiny], masters.dtype))
    # A smooth force's difference shrinks with the distance. A jump's does not.
    near, far = jnp.abs(values[::2] - values[1::2]).max(axis=1)
    return near <= 0.5 * far + epsilon(masters) ** 0.5 * jnp.abs(values[0]).max()
