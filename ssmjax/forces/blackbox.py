"""A nonlinear force that JAX cannot trace."""

import copy
import functools
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, PyTree

from ssmjax.errors import InputError
from ssmjax.forces.force import Entries, Force, Split, Tensors
from ssmjax.forces.identification import identify
from ssmjax.forces.polynomial import Polynomial
from ssmjax.forces.sampling import HostForce, Sampler, Vector
from ssmjax.numerics import (
    HostMatrix,
    MatrixLike,
    Operator,
    Pattern,
    ScalarLike,
    as_matrix,
    find_pattern,
    is_eager,
    is_traced,
    on_device,
    operator,
    probe,
    real_scalar,
    require_positive,
)

# This many modes take 50,000 evaluations, and their cubic tensor takes 134 MB.
MAX_MODES = 64
# A row of the slope that differences miss by more than this has entries beyond the stiffness's.
_ROW_ERROR = 1e-6


def _require_untraced(*values: PyTree) -> None:
    if is_traced(values) or not is_eager():
        raise InputError(
            "JAX cannot trace or differentiate a BlackBox. Build the system and call `project` "
            "outside `jit`, `vmap` and `grad`: the reduced model is ordinary JAX."
        )


def _positive(value: ScalarLike, name: str) -> float:
    require_positive(real_scalar(value, name), name)
    return float(np.asarray(value))


def _checked(function: Callable[[Vector], MatrixLike], q: Vector) -> Vector:
    # Copies, as finite-element codes often overwrite their argument or reuse their result.
    result = function(q.copy())
    force = np.array(result.toarray() if hasattr(result, "toarray") else result)
    if force.dtype.kind not in "fiu" or force.size != q.size or force.squeeze().ndim > 1:
        raise InputError(
            f"The black box returned {force.dtype} of shape {force.shape}. It must return "
            f"{q.size} real numbers, one for each DOF of the matrices."
        )
    return force.astype(np.float64).ravel()


class BlackBox(Force):
    """A force `S(q)` that is known only by its values, such as a finite-element program's.

    It is taken to be a cubic polynomial, and is identified along the modes that are asked for. Each
    fit is checked at fresh points, with an `AccuracyWarning` if it fails. The values are kept with
    the `System`, so projecting after a selection repeats none.

    Args:
        function: Takes a NumPy vector of displacements, and returns the force on the same DOFs.
        includes_stiffness: Whether it returns the whole internal force, `K q + S(q)`.
        amplitude: The largest displacement to give each mode. The default is found by trial.
        tolerance: The relative error of the fit that is accepted.

    >>> import ssmjax as sj
    >>> duffing = sj.System([[1.0]], [[4.0]], force=BlackBox(lambda q: 0.5 * q**3))
    >>> round(sj.project(duffing, [0]).force.cubic.item(), 12)
    0.5
    """

    function: HostForce = eqx.field(static=True)
    includes_stiffness: bool = eqx.field(static=True)
    amplitude: float | None = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    _sampler: Sampler | None = eqx.field(static=True, repr=False)
    is_traceable = False

    def __init__(
        self,
        function: Callable[[Vector], MatrixLike],
        *,
        includes_stiffness: bool = False,
        amplitude: ScalarLike | None = None,
        tolerance: ScalarLike = 1e-6,
    ):
        try:
            inspect.signature(function).bind(None)
        except TypeError as error:
            raise InputError(
                "BlackBox takes a function of the displacement `q` alone. Write a force that "
                "depends on velocity in JAX, as a function of (q, v)."
            ) from error
        except ValueError:  # A compiled function may not say what it takes.
            pass
        # A closure hashes by identity, as JAX needs, whatever the user's callable does.
        self.function = lambda q: _checked(function, q)
        self.includes_stiffness = bool(includes_stiffness)
        self.amplitude = None if amplitude is None else _positive(amplitude, "amplitude")
        self.tolerance = _positive(tolerance, "tolerance")
        self._sampler = None

    def in_system(self, mass: Operator, stiffness: Operator) -> "BlackBox":
        _require_untraced(mass, stiffness)
        return self._with_matrices(mass.on_host(), stiffness.on_host())

    def _with_matrices(self, mass: HostMatrix, linear: HostMatrix) -> "BlackBox":
        def nonlinear(q: Vector) -> Vector:
            return self.function(q) - linear @ q if self.includes_stiffness else self.function(q)

        bound = copy.copy(self)
        object.__setattr__(bound, "_sampler", Sampler(nonlinear, mass, linear, self.amplitude))
        return bound

    @property
    def evaluations(self) -> int:
        """How often this system's function has been called."""
        return 0 if self._sampler is None else self._sampler.evaluations

    def _bound(self) -> Sampler:
        if self._sampler is None:
            raise InputError(
                "This BlackBox belongs to no system. Pass it to `System`, and use `system.force`."
            )
        return self._sampler

    def __call__(self, q: Float[Array, " n"], v: Array | None = None) -> Float[Array, " n"]:
        _require_untraced(q)
        alone = self._sampler is None and not self.includes_stiffness
        evaluate = self.function if alone else self._bound().evaluate
        return on_device(evaluate(np.array(q, np.float64)))

    def _slope_along(self, q: Vector, direction: Vector, *, exact: bool = True) -> Vector:
        """By central differences: two evaluations, or four that are `exact` for a cubic."""
        sampler = self._bound()
        reach = np.abs(direction / sampler.steps).max()
        if reach == 0:
            return np.zeros(len(q))

        def difference(step: float) -> Vector:
            plus, minus = (sampler(q + sign * step * direction, fresh=True) for sign in (1, -1))
            return (plus - minus) / (2 * step)

        if not exact:
            return difference(1e-2 / reach)
        return (4 * difference(1 / reach) - difference(2 / reach)) / 3

    def entries(
        self, stiffness: Operator, at: Array | None = None, earlier: Entries = None
    ) -> Pattern:
        if earlier is not None:  # A polynomial has the same entries everywhere.
            return earlier
        guess = scipy.sparse.csr_array(stiffness.on_host()) != 0
        point = self._bound().steps * np.asarray(probe(stiffness.size, float))
        return find_pattern(functools.partial(self._slope_along, point), guess, _ROW_ERROR)

    def tangent(self, q: Array, entries: Entries) -> Operator:
        slope = entries.on_host(functools.partial(self._slope_along, np.asarray(q), exact=False))
        return operator(as_matrix(slope, "The black box's slope"))

    def split(
        self,
        mass: Operator,
        stiffness: Operator,
        viscous: bool,
        centre: Array | None = None,
        entries: Entries = None,
    ) -> Split:
        if centre is None:
            return Split(self)
        sampler, point = self._bound(), np.asarray(centre, float)
        slope = entries.on_host(functools.partial(self._slope_along, point))
        slope, constant = (slope + slope.T) / 2, sampler(point)
        moved = BlackBox(
            lambda q: sampler.evaluate(point + q) - constant - slope @ q,
            amplitude=self.amplitude,
            tolerance=self.tolerance,
        )
        elastic = operator(as_matrix(slope, "The black box's slope").astype(mass.dtype))
        return Split(moved._with_matrices(sampler.mass, sampler.stiffness + slope), elastic)

    def _tensors(self, shapes: Array, onto: Any, degree: int) -> list[Array]:
        _require_untraced(shapes, onto)
        count = shapes.shape[1]
        if degree == 3 and count > MAX_MODES:
            raise InputError(
                f"Identifying a BlackBox on {count} modes would take "
                f"{count * (count + 1) * (count + 5) // 6:,} evaluations. Use `select_modes` and "
                f"`project` to keep {MAX_MODES} modes at most."
            )
        # A sparse identity asks for the forces in physical coordinates.
        onto = onto if scipy.sparse.issparse(onto) else np.asarray(onto, float)
        tensors = identify(self._bound(), np.asarray(shapes, float), onto, degree, self.tolerance)
        return [on_device(tensor, shapes.dtype) for tensor in tensors]

    def coefficients(
        self, shapes: Float[Array, "n m"], onto: Float[Array, "n k"], degree: int
    ) -> Float[Array, "k ..."]:
        return self._tensors(shapes, onto, degree)[-1]

    def reduced_tensors(self, shapes: Float[Array, "n m"]) -> Tensors:
        quadratic, cubic = self._tensors(shapes, shapes, 3)
        return quadratic, cubic

    def project(self, shapes: Float[Array, "n m"], most: int) -> Force:
        return Polynomial.of(*self.reduced_tensors(shapes))
