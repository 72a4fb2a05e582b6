"""The lowest modes of a large system, by shift-and-invert Lanczos, and their derivatives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, LinearOperator, cg, eigsh

from ssmjax.errors import InputError
from ssmjax.numerics.eigen import diagonalisation
from ssmjax.numerics.operators import Operator
from ssmjax.numerics.pencil import (
    EPS,
    Complement,
    Pencil,
    Shapes,
    doubles,
    first_order,
    rayleigh_ritz,
    with_pencil,
)
from ssmjax.numerics.spectrum import Eigenpairs, Spectrum

# Modes found beyond those asked for. They complete a repeated group, six rigid-body modes among
# others, and leave a gap in the spectrum that makes the adjoint solves converge fast.
SPARE_MODES = 8


def _lanczos(
    rest: Complement, count: int, start: np.ndarray, tolerance: float
) -> tuple[np.ndarray, Shapes]:
    """The lowest modes that are not known yet, or as many of them as converge.

    The metric stands in for the mass, which may be singular, and their eigenvalues are its own.
    """
    pencil = rest.pencil
    inverse = LinearOperator(pencil.mass.shape, rest.solve, dtype=float)
    try:
        return eigsh(
            pencil.stiffness,
            k=count,
            M=pencil.metric,
            sigma=-pencil.shift,
            v0=start,
            maxiter=300,
            ncv=min(2 * count + 10, pencil.size - rest.shapes.shape[1]),
            tol=tolerance,
            OPinv=inverse,
        )
    except ArpackNoConvergence as partial:
        return partial.eigenvalues, partial.eigenvectors
    except ArpackError:
        # Many equal eigenvalues can leave it nothing to restart with. One at a time is safe.
        nothing = np.zeros(0), rest.shapes[:, :0]
        return _lanczos(rest, 1, start, tolerance) if count > 1 else nothing


def _rounding(pencil: Pencil, shapes: Shapes) -> Float[np.ndarray, " k"]:
    """How far rounding the stiffness may move each eigenvalue."""
    return EPS * (pencil.cancelled(shapes) + pencil.shift)


def _verified(pencil: Pencil, vectors: Shapes) -> tuple[np.ndarray, Shapes]:
    """The eigenpairs in the span of `vectors` whose residual is as small as rounding allows."""
    values, mixing = rayleigh_ritz(pencil, vectors)
    shapes = pencil.without_strays(vectors @ mixing)
    span = Complement(pencil, shapes)
    # The motion that the residual force would cause is the error of the shape.
    error = span.solve(pencil.stiffness @ shapes - span.mass_shapes * values)
    lengths = 1 + np.abs(values) / pencil.crossover
    size = np.sqrt(np.abs(np.sum(error * (pencil.metric @ error), axis=0)) / lengths)
    highest = np.maximum(values, np.max(values[values < pencil.massless_eigenvalue], initial=0))
    good = size <= 1e-9 + 10 * _rounding(pencil, shapes) / (highest + pencil.shift)
    return values[good], shapes[:, good]


def _is_complete(rest: Complement, last: float, shape: Shapes, start: np.ndarray) -> bool:
    """Whether no unknown mode is below the `last` eigenvalue. A rough answer mostly settles it."""
    pencil = rest.pencil
    limit = last - 1e-9 * abs(last) - 10 * _rounding(pencil, shape)[0]
    limit = limit / (1 + limit / pencil.crossover) + pencil.shift
    for tolerance in (1e-2, 1e-5, 1e-11):
        found, vectors = _lanczos(rest, 1, start, tolerance)
        if not len(found) or found[0] + pencil.shift < limit:
            return False
        if (found[0] + pencil.shift) * (1 - 2 * tolerance) >= limit:
            break
        start = vectors[:, 0]
    return True


def _extend(pencil: Pencil, count: int) -> None:
    """Lanczos can miss a copy of a repeated eigenvalue, which would shift every later index.

    So it is started afresh, with the known modes taken out, until it finds nothing lower.
    """
    values, shapes = pencil.eigenvalues, pencil.modes
    random, stalls, first = np.random.default_rng(0), 0, True
    while stalls < 3:
        rest = Complement(pencil, shapes)
        noise = np.sqrt(pencil.metric.diagonal()) * random.normal(size=pencil.size)
        start = rest.solve(noise)
        if len(values) >= count:
            if _is_complete(rest, values[count - 1], shapes[:, count - 1 : count], start):
                pencil.eigenvalues, pencil.modes = values[:count], shapes[:, :count]
                return
        elif first:  # Parts that are far stiffer than the rest cost nothing while they stay still.
            start = pencil.without_strays(rest.solve(pencil.metric @ start)[:, None], 1e-9)[:, 0]
        found, vectors = _lanczos(rest, max(count - len(values), 1), start, 1e-11)
        before, first = len(values), False
        if len(found):
            try:
                values, shapes = _verified(pencil, np.hstack([shapes, vectors]))
            except np.linalg.LinAlgError:
                break
        stalls += len(values) <= before
    raise InputError(
        f"The sparse eigen-solver could not verify the lowest {count} modes. Check that the mass "
        "matrix is positive semi-definite and the structure is not buckled, remove penalty "
        "stiffnesses, or pass `sparse=False`."
    )


def _lowest(count: int, pencil: Pencil) -> Eigenpairs:
    if len(pencil.eigenvalues) < count:
        _extend(pencil, count)
    values, shapes = pencil.eigenvalues[:count], pencil.modes[:, :count]
    massless = values == pencil.massless_eigenvalue
    error = np.full(count, EPS * pencil.shift + 1e-22 * np.max(values[~massless], initial=0))
    return Eigenpairs._make(
        (values, shapes, pencil.cancelled(shapes), error, massless, pencil.ratios)
    )


def sparse_eigenpairs(mass: Operator, stiffness: Operator, count: int) -> Eigenpairs:
    """The lowest `count` modes and the spare ones, with no derivatives."""
    count, size = count + SPARE_MODES, mass.size
    each, flags = doubles(count), jax.ShapeDtypeStruct((count,), bool)
    like = Eigenpairs._make((each, doubles(size, count), each, each, flags, doubles(size)))
    return with_pencil(functools.partial(_lowest, count), like, mass, stiffness)


def _respond(pencil: Pencil, known: Shapes, eigenvalues: np.ndarray, loads: Shapes) -> Shapes:
    """Solve `(K - eigenvalue M) x = load` beyond the known modes, for each of the first columns.

    It is positive definite there, and the factorisation is an almost exact preconditioner.
    """
    rest, responses = Complement(pencil, known), np.zeros(loads.shape)
    inverse = LinearOperator(pencil.mass.shape, rest.solve, dtype=float)
    # A massless motion has no shape of its own to keep: any will do.
    massive = eigenvalues[: loads.shape[1]] != pencil.massless_eigenvalue
    for column in np.flatnonzero(loads.any(axis=0) & massive):
        value, load = eigenvalues[column], rest.load(loads[:, column])

        def dynamic(x: np.ndarray, value: float = value) -> np.ndarray:
            return rest.load(pencil.stiffness @ x - value * (pencil.mass @ x))

        responses[:, column] = np.nan
        # A group that runs past the last known mode makes the equation singular.
        if np.isfinite(load).all() and value < (1 - 1e-7) * eigenvalues[-1]:
            operator = LinearOperator(pencil.mass.shape, dynamic, dtype=float)
            floor = 1e-14 * np.linalg.norm(loads[:, column])
            found, failed = cg(operator, load, rtol=1e-10, atol=floor, maxiter=500, M=inverse)
            responses[:, column] = np.nan if failed else found
    return responses


@jax.custom_jvp
def _shape_change(residual: Array, mass: Operator, stiffness: Operator, *known: Array) -> Array:
    """Zero, with the derivative that keeps the modes' residual zero beyond the known modes."""
    return jnp.zeros_like(residual)


@_shape_change.defjvp
def _shape_change_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    residual, mass, stiffness, shapes, eigenvalues = primals

    def dynamic(x: Array) -> Array:
        return stiffness @ x - (mass @ x) * eigenvalues[None, : x.shape[1]]

    def solve(_: object, loads: Array) -> Array:
        like = doubles(*loads.shape)
        return with_pencil(_respond, like, mass, stiffness, shapes, eigenvalues, loads)

    change = jax.lax.custom_linear_solve(dynamic, -tangents[0], solve, symmetric=True)
    return jnp.zeros_like(residual), change


def sparse_diagonalisation(
    mass: Operator, stiffness: Operator, spectrum: Spectrum, count: int
) -> tuple[Float[Array, "n k"], Float[Array, "k k"]]:
    """The first shapes and their modal stiffness, as functions of `M` and `K` to first order.

    Among the known modes the dense rule applies. The rest of the change takes one solve a mode.
    """
    values, shapes = spectrum.eigenvalues, spectrum.shapes
    inertia, elastic = mass @ shapes, stiffness @ shapes
    small = spectrum._replace(shapes=jnp.eye(len(values), dtype=values.dtype))
    mixing, modal = diagonalisation(shapes.T @ inertia, shapes.T @ elastic, small)
    residual = (elastic - inertia * values[None, :])[:, :count]
    fixed = jax.lax.stop_gradient((mass, stiffness))
    moved = shapes @ mixing[:, :count] + _shape_change(residual, *fixed, shapes, values)
    return first_order(moved), first_order(modal[:count, :count])
