"""A user's function of the design and its derivative, with every way of failing made into one."""

import contextlib
import re
import warnings
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ssmjax.design.variables import Variables, Vector
from ssmjax.errors import AccuracyWarning, InputError, warn
from ssmjax.numerics import RealLike

# A user's function of the parameters.
Function = Callable[[PyTree], RealLike]

TRACING_ERRORS = jax.errors.JAXTypeError, jax.errors.JAXIndexError
_RUNTIME_ERRORS = eqx.EquinoxRuntimeError, jax.errors.JaxRuntimeError
_SOLVER_ERRORS = InputError, ArithmeticError, np.linalg.LinAlgError, *_RUNTIME_ERRORS


class Linearisation(NamedTuple):
    values: Float[np.ndarray, " m"]
    jacobian: Float[np.ndarray, "m n"]


class FailedDesign(Exception):
    """A design has no value or no derivative that can be trusted."""


def _kind(notice: Warning) -> str:
    """A warning without its figures, which change from one design to the next."""
    return re.sub(r"[-+]?\d[\d.,]*(?:e[-+]?\d+)?", "", str(notice))


class Evaluator:
    """The values of a function, flattened, and their Jacobian by the scaled variables.

    Attributes:
        shape: That of the function's result.
        initial: Its values and Jacobian at the initial design.
    """

    def __init__(self, function: Function, variables: Variables, name: str, jit: bool):
        if not callable(function):
            raise InputError(f"{name} is not a function. Pass a function of the parameters.")
        self._function, self._variables, self._name = function, variables, name
        self._tolerated: set[str] = set()
        self._compiled = eqx.filter_jit(self._with_jacobian) if jit else None
        if jit:
            # If this fails, then without `jit` the function either works, or says what is wrong.
            with contextlib.suppress(FailedDesign, *TRACING_ERRORS):
                self.initial = self(variables.start)
                return
        self._compiled = None
        self.initial, notices = self._evaluate(variables.start)
        for notice in notices:
            warnings.warn(notice, stacklevel=2)
        # What the initial design warns of, such as a truncated basis, is the user's own choice.
        self._tolerated = set(map(_kind, notices))
        if fault := self._fault(self.initial):
            raise InputError(f"{fault} at the initial design. Start from one where it is finite.")

    def _with_jacobian(self, parameters: PyTree) -> tuple[Array, PyTree]:
        def values(parameters: PyTree) -> Array:
            result = self._function(parameters)
            try:
                array = jnp.asarray(result)
            except (TypeError, ValueError):
                array = None
            if array is None or not jnp.issubdtype(array.dtype, jnp.floating):
                kind = type(result).__name__ if array is None else array.dtype
                raise InputError(
                    f"{self._name} returned {kind}. Return real numbers that vary smoothly with "
                    "the design, such as a curvature's `.total` or an orbit's `.rms`."
                )
            self.shape = array.shape
            return array.reshape(-1)

        value, pull_back = jax.vjp(values, parameters)
        if value.size == 1:
            return value, pull_back(jnp.ones_like(value))
        return value, jax.vmap(pull_back)(jnp.eye(value.size, dtype=value.dtype))

    def _evaluate(self, point: Vector) -> tuple[Linearisation, list[Warning]]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            differentiate = self._compiled or self._with_jacobian
            value, slopes = differentiate(self._variables.parameters(point))
        notices: list[Warning] = []
        for item in caught:
            if isinstance(item.message, AccuracyWarning):
                notices.append(item.message)
            else:
                warnings.showwarning(item.message, item.category, item.filename, item.lineno)
        blocks = [np.asarray(leaf).reshape(value.size, -1) for leaf in jax.tree.leaves(slopes)]
        jacobian = np.hstack(blocks) * self._variables.scale
        return Linearisation(np.asarray(value, float), jacobian), notices

    def _fault(self, found: Linearisation) -> str | None:
        if not np.isfinite(found.values).all():
            return f"{self._name} is NaN or infinite"
        is_smooth = np.isfinite(found.jacobian).all()
        return None if is_smooth else f"{self._name} has no finite derivative"

    def __call__(self, point: Vector) -> Linearisation:
        try:
            result, notices = self._evaluate(point)
        except _SOLVER_ERRORS as error:
            raise FailedDesign(str(error).partition("\n")[0]) from error
        for notice in notices:
            if _kind(notice) not in self._tolerated:
                raise FailedDesign(str(notice))
        if fault := self._fault(result):
            raise FailedDesign(f"{fault}.")
        return result

    def show_warnings(self, point: Vector) -> None:
        """Let a design give the warnings that `jit` cannot give, or that were tolerated."""
        if not (self._compiled or self._tolerated):
            return
        try:
            self._function(self._variables.parameters(point))
        except AccuracyWarning:
            raise
        except Exception as error:  # Whatever it is, it must not cost the user the study.
            warn(
                f"{self._name} fails outside `jit` at the design that is returned, so check that "
                f"design yourself. {type(error).__name__}: {error}"
            )
