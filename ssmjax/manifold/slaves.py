"""The slaves' response to each monomial: `(s^2 M + s C + K) w = load`, each with its own `s`.

The known modes are a division each. The rest of a large system is a Krylov space of the one
factorisation of `K`, which converges in a few steps because `s` lies below those modes.
"""

import functools
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ssmjax.errors import ResonanceError, warn
from ssmjax.forces import Damping, Rayleigh
from ssmjax.modal import ModalBasis
from ssmjax.numerics import (
    AnyArray,
    HostMatrix,
    Krylov,
    Operator,
    Pencil,
    brief_kernel,
    cast,
    concatenate,
    detach,
    epsilon,
    is_traced,
    on_device,
    with_pencil,
)
from ssmjax.system import System

Rows = Complex[Array, "solved n"]
HostRows = Complex[np.ndarray, "solved n"]
Modal = Complex[Array, "solved k"]
T = TypeVar("T", Array, np.ndarray)

# A step that changes a solution by less than this is the last, and leaves a far smaller error.
_SETTLED, _SETTLED_FOR_SPAN = 1e-7, 1e-4
_MOST_STEPS, _BLOCK = 40, 8


def divisors(
    rates: Complex[T, " solved"],
    sizes: Float[T, " solved"],
    stiffness: Float[T, " k"],
    damping: Float[T, " k"],
) -> tuple[Complex[T, "solved k"], Bool[T, "solved k"]]:
    """`s^2 + c s + w^2` for each monomial and mode, and where that is zero to within rounding."""
    s, size, k, c = rates[:, None], sizes[:, None], stiffness[None], damping[None]
    values = s * s + c * s + k
    return values, abs(values) <= epsilon(k) ** 0.6 * (size * size + abs(c) * size + k)


def _apply(matrix: Operator | AnyArray | HostMatrix, rows: T) -> T:
    """A real matrix times complex rows, in one product and without a complex copy of it."""
    both = (matrix @ concatenate([rows.real, rows.imag]).T).T
    return both[: len(rows)] + 1j * both[len(rows) :]  # type: ignore[return-value]


def _settle(
    pencil: Pencil,
    known: Float[np.ndarray, "n k"],
    damping: Damping,
    matrix: HostMatrix | None,
    exact: bool,
    rates: Complex[np.ndarray, " solved"],
    loads: HostRows,
    motions: HostRows,
) -> HostRows:
    """The Galerkin solution beyond the known modes. Damping acts on `motions` as a further load."""
    space = Krylov(pencil, known, np.vstack([loads.real, loads.imag]).T)
    parts = np.vstack([motions.real, motions.imag])
    if parts.any():
        space.include(parts[parts.any(axis=1)].T)
    found, change = np.zeros_like(loads), 0.0
    for _ in range(_MOST_STEPS):
        if not space.waiting:
            return found
        space.grow(space.size + space.waiting)
        values, shapes, _ = space.ritz()
        modal = _apply(shapes.T, loads)
        if (own := damping.rates(values)) is None:
            coupled = shapes.T @ (matrix @ shapes)
            own = coupled.diagonal()
        elif damping.needs_modes:
            modal -= own * _apply(shapes.T, _apply(pencil.mass, motions))
        divisor, singular = divisors(rates, np.abs(rates), values, own)
        driven = singular & (np.abs(modal) > 1e-9 * np.abs(modal).max(axis=1, keepdims=True))
        if exact and driven.any():
            raise ResonanceError(
                "There is a resonance, so this SSM does not exist: the masters drive a mode at "
                f"{values[driven.any(axis=0)][0] ** 0.5:.6g} rad per unit of time, beyond the "
                "basis. Pass `basis=modal_basis(system, count)` with more modes to find its index."
            )
        weights = np.where(singular, 0, modal / np.where(singular, 1, divisor))
        if not damping.is_proportional and not singular.any():
            operators = (np.diag(s * s + values) + s * coupled for s in rates)
            weights = np.array(list(map(np.linalg.solve, operators, modal)))
        before, found = found, _apply(shapes, weights)
        sizes = np.abs(found).max(axis=1)
        change = np.max(np.abs(found - before).max(axis=1) / np.where(sizes > 0, sizes, 1))
        if change <= (_SETTLED if exact else _SETTLED_FOR_SPAN):
            return found
    if exact and space.waiting and change > 1e-5:
        warn(
            f"The manifold's vectors have not settled: the last step moved one by {change:.0e}. "
            "Pass `basis=modal_basis(system, count)` with more modes."
        )
    return found


def _beyond_modes(
    exact: bool,
    pencil: Pencil,
    known: np.ndarray,
    damping: Damping,
    coupling: Operator | None,
    rates: np.ndarray,
    loads: HostRows,
    motions: HostRows,
) -> HostRows:
    """`_settle` for a few of the monomials that have a load at a time."""
    if not all(np.isfinite(part).all() for part in (known, rates, loads, motions)):
        return np.full_like(loads, np.nan)
    matrix = None if coupling is None else coupling.on_host()
    motions = motions * damping.needs_modes  # Any other damping has put its load in already.
    found, wanted = np.zeros_like(loads), np.flatnonzero(loads.any(axis=1) | motions.any(axis=1))
    for start in range(0, len(wanted), _BLOCK):
        rows = wanted[start : start + _BLOCK]
        found[rows] = _settle(
            pencil, known, damping, matrix, exact, rates[rows], loads[rows], motions[rows]
        )
    return found


@jax.custom_jvp
def without_derivative(value: Array) -> Array:
    """The same value, with a derivative of NaN."""
    return value


without_derivative.defjvp(lambda primals, tangents: (primals[0], jnp.nan * tangents[0]))


class Modes(NamedTuple):
    """The known modes, as masters and slaves.

    Attributes:
        shapes, mass_shapes: The modes, and `M` times them.
        stiffness: Each one's. A master's twin has the master's, however far rounding split them.
        damping: It couples only modes that share a frequency, and only in its derivative.
        eigenvalues: Those of each master's `z`, and then of each `conj(z)`: equation (11).
    """

    masters: Int[Array, " m"]
    is_slave: Bool[Array, " k"]
    shapes: Float[Array, "n k"]
    mass_shapes: Float[Array, "n k"]
    stiffness: Float[Array, " k"]
    damping: Float[Array, "k k"]
    eigenvalues: Complex[Array, " variables"]

    def loads(self, loads: Rows) -> Modal:
        return _apply(self.shapes.T, loads)

    def coordinates(self, motions: Rows) -> Modal:
        return _apply(self.mass_shapes.T, motions)


@brief_kernel
def _modes(M: Operator, basis: ModalBasis, masters: Int[Array, " m"], damped: bool) -> Modes:
    groups, own = basis.groups, basis.modal_stiffness.diagonal()
    together, columns = groups[:, None] == groups[None, :], jnp.arange(len(groups))
    damping, twins = jnp.where(together & damped, basis.modal_damping, 0), together[:, masters]
    half = damping.diagonal()[masters] / 2
    eigenvalues = jax.lax.complex(-half, jnp.sqrt(own[masters] - half**2))
    return Modes(
        masters=masters,
        is_slave=(columns[:, None] != masters[None, :]).all(axis=1),
        shapes=basis.shapes,
        mass_shapes=M @ basis.shapes,
        stiffness=own[jnp.where(twins.any(axis=1), masters[twins.argmax(axis=1)], columns)],
        damping=damping,
        eigenvalues=jnp.concatenate([eigenvalues, eigenvalues.conj()]),
    )


class Demand(NamedTuple):
    """What the slaves are to respond to.

    Attributes:
        rates: The `s` of each monomial.
        inverses: One over each known mode's divisor, with zero for a mode to leave out.
        loads: They include `-dissipation(motions)`.
    """

    rates: Complex[Array, " solved"]
    inverses: Modal
    loads: Rows
    motions: Rows


@brief_kernel
def _with_known_modes(shapes: Float[Array, "n k"], demand: Demand, beyond: Rows | None) -> Rows:
    found = _apply(shapes, _apply(shapes.T, demand.loads) * demand.inverses)
    return found if beyond is None else found + beyond


class Linearisation(eqx.Module):
    """The system at rest.

    Attributes:
        damped: If not, only the span of the vectors is wanted, and they are solved less finely.
        is_complete: Whether all the modes are known.
    """

    M: Operator
    K: Operator
    C: Damping
    modes: Modes
    damped: bool = eqx.field(static=True)
    is_complete: bool = eqx.field(static=True)

    def __init__(
        self, system: System, basis: ModalBasis, masters: Int[AnyArray, " m"], damped: bool
    ):
        self.M, self.K, self.damped = system.M, system.K, damped
        self.C = system.C if damped else cast(Rayleigh(), self.M.dtype)
        self.modes = _modes(self.M, basis, on_device(masters), damped)
        self.is_complete = basis.exact == system.size

    def dissipation(self, rows: Rows) -> Rows:
        """`C` times the rows. Of `ModalDamping` only the part in the known modes is a matrix."""
        C, modes = self.C, self.modes
        if not self.damped:
            return jnp.zeros_like(rows)
        if C.needs_modes or (self.is_complete and not C.is_proportional):
            return _apply(modes.mass_shapes, _apply(modes.damping, modes.coordinates(rows)))
        real, imaginary = (C.times(self.M, self.K, x.T).T for x in (rows.real, rows.imag))
        return real + 1j * imaginary

    def inertia(self, rows: Rows) -> Rows:
        return _apply(self.M, rows)

    def _solve(self, demand: Demand) -> Rows:
        shapes, beyond = detach(self.modes.shapes), None
        if not self.is_complete:
            like = jax.ShapeDtypeStruct(demand.loads.shape, demand.loads.dtype)
            respond = functools.partial(_beyond_modes, self.damped)
            coupling = None if self.C.is_proportional else self.C.matrix(self.M, self.K)
            given = shapes, self.C, coupling, demand.rates, demand.loads, demand.motions
            beyond = with_pencil(respond, like, self.M, self.K, *given)
        return _with_known_modes(shapes, demand, beyond)

    def respond(self, demand: Demand) -> Rows:
        """The slaves' part of `w`, with derivatives by the implicit function theorem."""
        partly_known = self.C.needs_modes and not self.is_complete
        if partly_known:
            detach(self.C).require_known_beyond(len(self.modes.is_slave))
        if not is_traced((self, demand)):
            return self._solve(demand)

        def dynamic(rows: Rows) -> Rows:
            s = demand.rates[:, None]
            return s * s * self.inertia(rows) + s * self.dissipation(rows) + _apply(self.K, rows)

        def solve(_: object, loads: Rows) -> Rows:
            return self._solve(fixed._replace(loads=loads))

        # The solver holds the modes fixed, while the slaves' subspace turns with the masters.
        fixed, masters = detach(demand), self.modes.masters
        own, duals = self.modes.shapes[:, masters], self.modes.mass_shapes[:, masters]
        loads = demand.loads - _apply(duals, _apply(own.T, demand.loads))
        found = jax.lax.custom_linear_solve(dynamic, loads, solve, symmetric=True)
        found = found - _apply(own, _apply(duals.T, found))
        return without_derivative(found) if partly_known else found
