"""Damping that is diagonal in the modes by construction, and the matrices that it stands for."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ssmjax.errors import InputError
from ssmjax.numerics import (
    Matrix,
    dense,
    epsilon,
    full_precision,
    kernel,
    real_array,
    real_scalar,
    require_positive,
    safe_sqrt,
    weighted_sum,
)


class Rayleigh(eqx.Module):
    """`C = mass * M + stiffness * K`."""

    mass: Float[Array, ""]
    stiffness: Float[Array, ""]

    def __init__(self, mass: Any = 0.0, stiffness: Any = 0.0):
        self.mass = real_scalar(mass, "Rayleigh's mass coefficient")
        self.stiffness = real_scalar(stiffness, "Rayleigh's stiffness coefficient")


class ModalDamping(eqx.Module):
    """One damping ratio for all modes, or one for each in order of frequency. 1% is 0.01."""

    ratios: Float[Array, "*modes"]

    def __init__(self, ratios: Any):
        self.ratios = real_array(ratios, "The damping ratios")
        if self.ratios.ndim > 1:
            raise InputError(
                f"The damping ratios have shape {self.ratios.shape}. Pass one number, or a flat "
                "list with one for each mode."
            )
        require_positive(self.ratios, "A damping ratio", or_zero=True)


Damping = Rayleigh | ModalDamping | Matrix


@jax.custom_jvp
@full_precision
def _scaled_root(matrix: Float[Array, "n n"], ratios: Float[Array, " n"]) -> Float[Array, "n n"]:
    """The matrix with the same eigenvectors, and the eigenvalues `ratios * sqrt(own)`."""
    values, vectors = jnp.linalg.eigh(matrix)
    return vectors * (ratios * safe_sqrt(values))[None] @ vectors.T


@_scaled_root.defjvp
@full_precision
def _scaled_root_jvp(primals: tuple, tangents: tuple) -> tuple:
    """Divided differences, in a form that holds at repeated eigenvalues with equal ratios."""
    (matrix, ratios), (change, ratio_change) = primals, tangents
    values, vectors = jnp.linalg.eigh(matrix)
    roots = safe_sqrt(values)
    a, b, x, y = ratios[:, None], ratios[None], roots[:, None], roots[None]
    slopes = (a + b) / jnp.where(x + y > 0, x + y, jnp.inf) + (a - b) / jnp.where(a == b, 1, x - y)
    modal = slopes / 2 * (vectors.T @ change @ vectors) + jnp.diag(ratio_change * roots)
    return _scaled_root(matrix, ratios), vectors @ modal @ vectors.T


@kernel
def _modal_matrix(damping: ModalDamping, mass: Matrix, stiffness: Matrix) -> Float[Array, "n n"]:
    mass, stiffness = dense(mass), dense(stiffness)
    inertia, pivots = jnp.diagonal(mass), jnp.diagonal(jnp.linalg.cholesky(mass)) ** 2
    # Massless motions get a little of the stiffness as their mass, which changes no shape.
    stiffest = jnp.max(jnp.diagonal(stiffness) / jnp.where(inertia > 0, inertia, jnp.inf))
    singular = ~jnp.all(pivots > epsilon(mass) ** 0.75 * inertia)
    part = jax.lax.stop_gradient(jnp.where(singular, epsilon(mass) ** 0.4 / stiffest, 0))
    lower = jnp.linalg.cholesky(mass + part * stiffness)
    half = solve_triangular(lower, stiffness, lower=True)
    ratios = jnp.broadcast_to(damping.ratios, (len(lower),))
    return 2 * lower @ _scaled_root(solve_triangular(lower, half.T, lower=True), ratios) @ lower.T


def damping_matrix(damping: Damping, mass: Matrix, stiffness: Matrix) -> Matrix:
    """`C` itself. That of `ModalDamping` is dense."""
    if isinstance(damping, Rayleigh):
        return weighted_sum(mass, stiffness, damping.mass, damping.stiffness)
    return _modal_matrix(damping, mass, stiffness) if isinstance(damping, ModalDamping) else damping
