"""The dense eigenproblem `K u = w^2 M u` (the paper's equation 2), and its derivative.

Single eigenvectors have no derivative where eigenvalues repeat, but the subspace of each group
has. So we differentiate the block diagonalisation `U' M U = I`, `U' K U = modal stiffness`. That
matrix is diagonal in value, while its derivative may couple the modes of a group. Whatever is
computed from the whole matrix, and not from its diagonal alone, then has the right derivatives.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from ssmjax.numerics.arrays import epsilon, safe_sqrt
from ssmjax.numerics.kernels import brief_kernel, full_precision
from ssmjax.numerics.spectrum import (
    Eigenpairs,
    Spectrum,
    classify,
    diagonal_ratios,
    massless_eigenvalue,
    typical,
)

Square = Float[Array, "n n"]
# An eigenvalue of the scaled mass below minus this is no rounding error.
_INDEFINITE = 1e-3
# Each shift is a hundred times the last, so these pass any eigenvalue that float64 can show.
_MOST_SHIFTS = 12


def _singular_root(mass: Square) -> tuple[Square, Bool[Array, " n"]]:
    diagonal, eps = mass.diagonal(), epsilon(mass)
    # An entry that its two diagonal entries cannot carry is noise, and so is what is that small.
    own = jnp.sqrt(jnp.maximum(diagonal, 0))
    noise = jnp.max(jnp.where(jnp.abs(mass) > 1.001 * jnp.outer(own, own), jnp.abs(mass), 0))
    scale = jnp.sqrt(jnp.maximum(diagonal, jnp.minimum(noise / eps**0.5, diagonal.max())))
    scale = jnp.where(scale > 0, scale, 1)
    values, vectors = jnp.linalg.eigh(mass / jnp.outer(scale, scale), symmetrize_input=False)
    massless = values <= jnp.maximum(eps**0.75, -2 * values[0])
    root = (scale * (diagonal != 0))[:, None] * vectors * jnp.sqrt(values * ~massless)[None, :]
    # `System` cannot refuse a traced mass that is indefinite.
    is_semidefinite = values[0] > -_INDEFINITE * values[-1].clip(max=1)
    return jnp.where(is_semidefinite, root, jnp.nan), massless[::-1]


def _mass_root(mass: Square) -> tuple[Square, Bool[Array, " n"]]:
    """`F` with `F F' = M`, and which modes are massless: the last, one for each null vector."""
    factor = jnp.linalg.cholesky(mass, symmetrize_input=False)
    is_regular = jnp.all(factor.diagonal() ** 2 > epsilon(mass) ** 0.375 * mass.diagonal())
    # Under `vmap` both branches run, and this keeps their LAPACK calls in order: see `after`.
    waiting = jnp.where(is_regular, 0, mass)
    regular = factor, jnp.zeros(len(mass), bool)
    return jax.lax.cond(is_regular, lambda _: regular, _singular_root, waiting)


def _shifted_factor(mass: Square, stiffness: Square, first: Array) -> tuple[Array, Square]:
    """The first `s` of a rising series for which `K + s M` is definite, and that factor."""

    def attempt(state: tuple[Array, Array, Square]) -> tuple[Array, Array, Square]:
        tries, shift, _ = state
        shifted = stiffness + 100 * shift * mass
        return tries + 1, 100 * shift, jnp.linalg.cholesky(shifted, symmetrize_input=False)

    def failed(state: tuple[Array, Array, Square]) -> Array:
        tries, _, factor = state
        return (tries < _MOST_SHIFTS) & jnp.isnan(factor).any()

    start = jnp.int32(0), first / 100, jnp.full_like(mass, jnp.nan)
    return jax.lax.while_loop(failed, attempt, start)[1:]


def dense_eigenpairs(mass: Square, stiffness: Square) -> Eigenpairs:
    """Every mode, or NaN where no shift makes the stiffness definite.

    With `K + s M = L L'` and `M = F F'`, the singular values of `L^-1 F` are `(w^2 + s)^(-1/2)`.
    The low modes are its largest, so a penalty stiffness costs them nothing, and the high ones
    lose only the root of the condition number.
    """
    eps = epsilon(mass)
    mass, stiffness = (mass + mass.T) / 2, (stiffness + stiffness.T) / 2
    ratios = diagonal_ratios(mass.diagonal(), stiffness.diagonal())
    root, massless = _mass_root(mass)
    # Below the softest DOF's ratio, a shift costs less than rounding the stiffness does. Waiting
    # for the root keeps the LAPACK calls in order: see `numerics.after`.
    shift = jnp.where(jnp.isnan(root[0, 0]), jnp.nan, jnp.nanmin(ratios) / 100)
    shift, factor = _shifted_factor(mass, stiffness, shift)
    ratio = solve_triangular(factor, root, lower=True)
    solved = jnp.isfinite(ratio).all()
    vectors = jnp.linalg.svd(jnp.where(solved, ratio, 0))[0]
    # The vectors know the highest modes better than the singular values do.
    images = ratio.T @ vectors
    shifted = 1 / jnp.maximum(jnp.sum(images**2, axis=0), jnp.finfo(mass.dtype).tiny ** 0.75)
    # What a mode holds of lower ones spoils it.
    images = images * (jnp.sqrt(shifted) * ~massless)[None, :]
    overlaps = jnp.sum(jnp.triu(images.T @ images, 1) ** 2, axis=0)
    error = eps * shift + overlaps.clip(max=1) * shifted
    highest = jnp.max(jnp.where(massless, 0, shifted))
    static = jnp.maximum(massless_eigenvalue(typical(ratios)), 100 * highest)
    shifted = jnp.where(massless, static, shifted)
    shapes = solve_triangular(factor, vectors, "T", lower=True) * jnp.sqrt(shifted)[None, :]

    cancelled = jnp.sum(jnp.abs(shapes) * (jnp.abs(stiffness) @ jnp.abs(shapes)), axis=0)
    # Noise can make a motion with neither mass nor stiffness look slightly stiff.
    solved &= ~jnp.any(massless & (eps * cancelled > 1e-2 * shifted))
    eigenvalues = jnp.where(solved, shifted - shift, jnp.nan)
    order = jnp.argsort(shifted, stable=True)
    parts = (part[..., order] for part in (eigenvalues, shapes, cancelled, error))
    return Eigenpairs._make((*parts, massless, ratios))


@brief_kernel
def solve_dense(mass: Square, stiffness: Square) -> Spectrum:
    """Every mode, ascending. Rigid-body modes get exactly zero."""
    return classify(dense_eigenpairs(mass, stiffness))


def _solve_sylvester(matrix: Square, sign: int, right: Square, where: Array) -> Square:
    """Solve `matrix X + sign X matrix = right` on the entries `where`, with zeros elsewhere.

    The matrix is diagonal in value, so this is a division. Stating the whole equation makes
    higher derivatives see its off-diagonal derivative.
    """
    diagonal = jnp.diagonal(matrix)
    divisor = jnp.where(where, diagonal[:, None] + sign * diagonal[None, :], 1)
    return jax.lax.custom_linear_solve(
        lambda x: jnp.where(where, matrix @ x + sign * x @ matrix, x),
        jnp.where(where, right, 0),
        lambda _, b: b / divisor,
        symmetric=True,
    )


@jax.custom_jvp
def diagonalisation(mass: Square, stiffness: Square, spectrum: Spectrum) -> tuple[Square, Square]:
    """The shapes and the modal stiffness of a solved spectrum, as functions of `M` and `K`."""
    return spectrum.shapes, jnp.diag(spectrum.eigenvalues)


@diagonalisation.defjvp
@full_precision
def _diagonalisation_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    shapes, modal = diagonalisation(*primals)
    groups = primals[2].groups
    d_mass, d_stiffness = (shapes.T @ ((d + d.T) / 2) @ shapes for d in tangents[:2])
    scaled = d_mass @ modal
    change = d_stiffness - (scaled + scaled.T) / 2
    apart = groups[:, None] != groups[None, :]
    rotation = _solve_sylvester(modal, -1, -change, apart)
    return (shapes, modal), (shapes @ (rotation - d_mass / 2), jnp.where(apart, 0, change))


@jax.custom_jvp
def modal_root(modal_stiffness: Square) -> Square:
    """The matrix square root of the modal stiffness."""
    return jnp.diag(safe_sqrt(jnp.diagonal(modal_stiffness)))


@modal_root.defjvp
@full_precision
def _modal_root_jvp(primals: tuple, tangents: tuple) -> tuple[Square, Square]:
    root = modal_root(*primals)
    elastic = jnp.diagonal(root) > 0
    return root, _solve_sylvester(root, 1, tangents[0], elastic[:, None] | elastic[None, :])
