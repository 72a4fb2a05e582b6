"""The dense eigenproblem `K u = w^2 M u`, with a derivative that survives repeated eigenvalues.

Single eigenvectors have no derivative where eigenvalues repeat, but the subspace of each group
has. So we differentiate the block diagonalisation `U' M U = I`, `U' K U = modal stiffness`. That
matrix is diagonal in value, while its derivative may couple the modes of a group. Whatever is
computed from the whole matrix, and not from its diagonal alone, then has the right derivatives.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ssmjax.numerics.arrays import epsilon, safe_sqrt
from ssmjax.numerics.spectrum import (
    Eigenpairs,
    Spectrum,
    classify,
    diagonal_ratios,
    massless_eigenvalue,
    typical,
)
from ssmjax.numerics.tracing import full_precision
from ssmjax.numerics.twins import Square, cholesky, namespace, repeat, solve_lower


def _mass_root(mass: Square) -> tuple[Square, Bool[Array, " n"]]:
    """`F` with `F F' = M`, and which modes are massless: the last, one for each null vector."""
    xp, diagonal, eps = namespace(mass), mass.diagonal(), epsilon(mass)
    if xp is np and np.all((factor := cholesky(mass)).diagonal() ** 2 > eps**0.375 * diagonal):
        return factor, xp.zeros(len(mass), bool)
    # An entry that its two diagonal entries cannot carry is noise, and so is what is that small.
    own = xp.sqrt(xp.maximum(diagonal, 0))
    noise = xp.max(xp.where(xp.abs(mass) > 1.001 * xp.outer(own, own), xp.abs(mass), 0))
    scale = xp.sqrt(xp.maximum(diagonal, xp.minimum(noise / eps**0.5, diagonal.max())))
    scale = xp.where(scale > 0, scale, 1)
    scaled = mass / xp.outer(scale, scale)
    values, vectors = xp.linalg.eigh(np.nan_to_num(scaled) if xp is np else scaled)
    massless = values <= xp.maximum(eps**0.75, -2 * values[0])
    root = (scale * (diagonal != 0))[:, None] * vectors * xp.sqrt(values * ~massless)[None, :]
    # `System` cannot refuse a traced mass that is indefinite.
    return xp.where(values[0] > -1e-3 * values[-1].clip(max=1), root, np.nan), massless[::-1]


def _shifted_factor(mass: Square, stiffness: Square, first: Array) -> tuple[Array, Square]:
    """The first `s` of a rising series for which `K + s M` is definite, and that factor."""
    xp = namespace(mass, stiffness)

    def attempt(state: tuple) -> tuple:
        tries, shift, _ = state
        return tries + 1, 100 * shift, cholesky(stiffness + 100 * shift * mass)

    start = np.int32(0), first / 100, xp.full_like(mass, np.nan)
    return repeat(lambda state: (state[0] < 12) & xp.isnan(state[2]).any(), attempt, start)[1:]


def dense_eigenpairs(mass: Square, stiffness: Square) -> Eigenpairs:
    """Every mode, or NaN where no shift makes the stiffness definite.

    With `K + s M = L L'` and `M = F F'`, the singular values of `L^-1 F` are `(w^2 + s)^(-1/2)`.
    The low modes are its largest, so a penalty stiffness costs them nothing, and the high ones
    lose only the root of the condition number.
    """
    xp, eps = namespace(mass, stiffness), epsilon(mass)
    mass, stiffness = (mass + mass.T) / 2, (stiffness + stiffness.T) / 2
    ratios = diagonal_ratios(mass.diagonal(), stiffness.diagonal())
    root, massless = _mass_root(mass)
    # Below the softest DOF's ratio, a shift costs less than rounding the stiffness does. Waiting
    # for the root keeps the LAPACK calls in order: see `numerics.after`.
    shift = xp.where(xp.isnan(root[0, 0]), np.nan, xp.nanmin(ratios) / 100)
    shift, factor = _shifted_factor(mass, stiffness, shift)
    ratio = solve_lower(factor, root)
    solved = xp.isfinite(ratio).all()
    vectors = xp.linalg.svd(xp.where(solved, ratio, 0))[0]
    # The vectors know the highest modes better than the singular values do.
    images = ratio.T @ vectors
    shifted = 1 / xp.maximum(xp.sum(images**2, axis=0), xp.finfo(mass.dtype).tiny ** 0.75)
    error = xp.full_like(shifted, eps * shift)
    if xp is np:  # Only known values are warned of. What a mode holds of lower ones spoils it.
        images = images * np.sqrt(shifted) * ~massless
        error += np.sum(np.triu(images.T @ images, 1) ** 2, axis=0).clip(max=1) * shifted
    highest = xp.max(xp.where(massless, 0, shifted))
    static = xp.maximum(massless_eigenvalue(typical(ratios)), 100 * highest)
    shifted = xp.where(massless, static, shifted)
    shapes = solve_lower(factor, vectors, transposed=True) * xp.sqrt(shifted)[None, :]

    cancelled = xp.sum(xp.abs(shapes) * (xp.abs(stiffness) @ xp.abs(shapes)), axis=0)
    # Noise can make a motion with neither mass nor stiffness look slightly stiff.
    solved &= ~xp.any(massless & (eps * cancelled > 1e-2 * shifted))
    eigenvalues = xp.where(solved, shifted - shift, np.nan)
    order = xp.argsort(shifted, stable=True)
    parts = (part[..., order] for part in (eigenvalues, shapes, cancelled, error))
    return Eigenpairs._make((*parts, massless, ratios))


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
