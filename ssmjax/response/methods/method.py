"""What a curve of orbits needs from a way of discretising them."""

import abc
from types import ModuleType
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from ssmjax.continuation import Request, Vector
from ssmjax.errors import InputError
from ssmjax.numerics import AnyArray, Whole, epsilon, norm
from ssmjax.response.methods.equations import Equations, State
from ssmjax.response.methods.fourier import Series

Residual = Float[Array, " rows"]  # The orbit's rms, and then one equation for each unknown.
Jacobian = Float[Array, "rows z"]

_FEW_UNKNOWNS = 600
# With more than these, one orbit would take hours, or all of the memory.
MOST_STEPS, MOST_HARMONICS = 2**24, 2048


class Correction(NamedTuple):
    """The orbit on a plane, at one resolution."""

    z: Float[Array, " z"]
    tangent: Float[Array, " z"]
    converged: Bool[Array, ""]
    blew_up: Bool[Array, ""]  # The equations were not finite even at the guess.
    orientation: Float[Array, ""]
    error: Float[Array, ""]  # Estimated, and relative to the orbit's size.
    monodromies: Float[Array, "2 state state"]  # From all of the steps, and from half as many.


class Method(eqx.Module):
    """`steps` is always the number of time steps in a period, and is a run-time value."""

    tolerance: eqx.AbstractVar[float]
    max_steps: eqx.AbstractVar[int]

    # Whether the unknowns are a state, so that more steps improve the orbit itself and not only
    # its multipliers. If not, a residual is so cheap that Newton's method keeps its Jacobian.
    integrates: ClassVar[bool]

    @property
    @abc.abstractmethod
    def is_fixed(self) -> bool:
        """Whether the user has set the resolution."""

    @property
    @abc.abstractmethod
    def remedy(self) -> str:
        """What to do about too coarse a resolution."""

    @abc.abstractmethod
    def unknown_counts(self, equations: Equations, growing: bool) -> list[int]:
        """The sizes to try, in order. A longer vector is a shorter one with zeros appended."""

    @abc.abstractmethod
    def step_limits(self, equations: Equations, xp: ModuleType) -> tuple[Whole, int]:
        """The fewest and the most steps, for equations in the arrays of a flow with this `xp`."""

    @abc.abstractmethod
    def richardson(self, equations: Equations) -> float:
        """The change from half as many steps, over the error that is left."""

    @abc.abstractmethod
    def residual(self, equations: Equations, z: Vector, steps: Whole) -> Residual: ...

    @abc.abstractmethod
    def linearize(self, equations: Equations, z: Vector, steps: Whole) -> tuple[Array, Jacobian]:
        """The residual with its Jacobian."""

    @abc.abstractmethod
    def correct(self, equations: Equations, request: Request) -> Correction:
        """Converge on the request's plane, and check the orbit."""

    @abc.abstractmethod
    def series(self, equations: Equations, z: Vector, steps: Whole) -> Series:
        """The Fourier coefficients of the displacement."""

    @abc.abstractmethod
    def unknowns(self, series: Series, count: int) -> Float[AnyArray, " count"]:
        """The unknowns of the orbit that has these Fourier coefficients."""

    @abc.abstractmethod
    def state(self, equations: Equations, z: Vector) -> State:
        """The state at phase zero, which is linear in `z`."""

    @abc.abstractmethod
    def phase_unknown(self, equations: Equations, mode: int) -> int:
        """The unknown to hold at zero so that this mode is at an extreme at phase zero."""

    def length(self, equations: Equations, z: Vector, change: Vector) -> Float[Array, ""]:
        """How much a change of this orbit counts as an error."""
        return norm(change)

    def is_brief(self, equations: Equations, z: Vector, steps: Whole) -> bool:
        """Whether this orbit's residual is so little work that optimising it would not pay."""
        is_light = equations.force.has_cheap_jacobian and not equations.rough
        return is_light and len(z) <= _FEW_UNKNOWNS

    def limited(self, harmonics: int, fixed: bool = False) -> "Method":
        """The same method with at most this many harmonics, or if `fixed` with just so many."""
        return self

    def require_suited(self, equations: Equations) -> None:
        """Refuse equations whose orbits would come out wrong."""

    def accuracy(self, like: AnyArray) -> float:
        """The tolerance, unless the dtype cannot show an error that small."""
        return max(self.tolerance, 0.5 * epsilon(like) ** 0.5 if like.dtype == np.float32 else 0)


def checked_tolerance(tolerance: float) -> float:
    if not (isinstance(tolerance, int | float) and 1e-13 <= tolerance < 1):
        raise InputError(f"tolerance is {tolerance!r}. Pass a relative error from 1e-13 up to 1.")
    return float(tolerance)


def require_method(method: object) -> None:
    if not isinstance(method, Method):
        raise InputError(f"method is {method!r}. Pass `Shooting()` or `HarmonicBalance()`.")
