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
    Factorisation,
    Flag,
    Krylov,
    Operator,
    Pencil,
    Product,
    Solver,
    Space,
    brief_kernel,
    cast,
    concatenate,
    detach,
    epsilon,
    flow_for,
    is_traced,
    nan_unless,
    on_device,
    ritz_pairs,
    static_beyond,
)
from ssmjax.system import System

Rows = Complex[Array, "solved n"]
Modal = Complex[Array, "solved k"]
T = TypeVar("T", Array, np.ndarray)

# A step that changes a solution by less than this is the last, and leaves a far smaller error.
_SETTLED, _SETTLED_FOR_SPAN = 1e-7, 1e-4
_DOUBTFUL = 1e-5
_MOST_STEPS, _GROUP = 80, 4
# The room for vectors, in whole blocks. Outside `jit` it grows.
_FIRST_ROOM, _TRACED_ROOM = 8, 20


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


def _apply(matrix: Product | AnyArray, rows: T) -> T:
    """A real matrix times complex rows, in one product and without a complex copy of it."""
    both = (matrix @ concatenate([rows.real, rows.imag]).T).T
    return both[: len(rows)] + 1j * both[len(rows) :]  # type: ignore[return-value]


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


class _Beyond(NamedTuple):
    """A Galerkin solution beyond the known modes.

    Attributes:
        change: How far the last step moved it.
        resonant: The frequency of a mode that it drives in resonance, or zero.
    """

    found: Rows
    change: Float[Array, ""]
    resonant: Float[Array, ""]
    steps: Int[Array, ""]


@brief_kernel
def _galerkin(
    pencil: Pencil,
    damping: Damping,
    matrix: Operator | None,
    demand: Demand,
    space: Space,
    before: _Beyond,
) -> _Beyond:
    """Damping that goes by the modes acts on the demand's motions as a further load."""
    values, weights, _ = ritz_pairs(pencil, space.progress)
    rates, vectors = demand.rates, space.vectors
    modal = _apply(weights.T, _apply(vectors, demand.loads))
    if (own := damping.rates(values)) is None:
        assert matrix is not None
        coupled = weights.T @ (vectors @ (matrix @ vectors.T)) @ weights
        own = coupled.diagonal()
    elif damping.needs_modes:
        modal -= own[None] * _apply(weights.T, _apply(vectors, _apply(pencil.mass, demand.motions)))
    divisor, singular = divisors(rates, abs(rates), values, own)
    driven = singular & (abs(modal) > 1e-9 * abs(modal).max(axis=1, keepdims=True))
    amounts = jnp.where(singular, 0, modal / jnp.where(singular, 1, divisor))
    if not damping.is_proportional:

        def coupled_amounts(row: tuple[Array, Array]) -> Array:
            return jnp.linalg.solve(jnp.diag(row[0] ** 2 + values) + row[0] * coupled, row[1])

        amounts = jnp.where(singular.any(), amounts, jax.lax.map(coupled_amounts, (rates, modal)))
    found = _apply(vectors.T, _apply(weights, amounts))
    sizes = abs(found).max(axis=1)
    change = (abs(found - before.found).max(axis=1) / jnp.where(sizes > 0, sizes, 1)).max()
    resonant = jnp.where(driven.any(), values[driven.any(axis=0).argmax()] ** 0.5, 0)
    count, size = space.progress.total, space.progress.size
    change = jnp.where(count == size, 0, jnp.where(size == 0, np.inf, change))
    return _Beyond(found, change, resonant, before.steps + 1)


@brief_kernel
def _first_loads(pencil: Pencil, demand: Demand, by_modes: bool) -> tuple[Array, _Beyond]:
    """Loads whose static responses start the space, and a solution of zero."""
    parts = []
    for rows in [demand.loads, _apply(pencil.stiffness, demand.motions)][: 1 + by_modes]:
        noise = 10 * epsilon(rows) * abs(rows).max(axis=1, keepdims=True)
        parts += [x * (abs(x) > noise).any(axis=1, keepdims=True) for x in (rows.real, rows.imag)]
    start = _Beyond(0 * demand.loads, jnp.full((), np.inf, float), jnp.zeros(()), jnp.int32(0))
    return jnp.vstack(parts).T, start


def _beyond_modes(
    exact: bool,
    solver: Solver,
    known: Float[Array, "n k"],
    damping: Damping,
    matrix: Operator | None,
    demand: Demand,
) -> Rows:
    """The response of the modes that are not known, for a few of the monomials at a time."""
    pencil, flow = solver.pencil, flow_for(solver.pencil, demand)
    tolerance = _SETTLED if exact else _SETTLED_FOR_SPAN
    # Without damping the loads are mostly real, and so half as many.
    lanczos = Krylov(solver, known, _GROUP * (1 + exact))

    def settle(demand: Demand) -> Rows:
        if flow.grows and not (demand.loads.any() or demand.motions.any()):
            return demand.loads
        loads, start = _first_loads(pencil, demand, damping.needs_modes)

        def step(state: tuple[Space, _Beyond]) -> tuple[Space, _Beyond]:
            space = lanczos.grown(state[0], state[0].size + state[0].waiting)
            return space, _galerkin(pencil, damping, matrix, demand, space, state[1])

        def unsettled(state: tuple[Space, _Beyond]) -> Flag:
            change, steps = flow.arrays((state[1].change, state[1].steps))
            size, waiting = state[0].size, state[0].waiting
            has_room = flow.grows | (size + 2 * waiting <= len(state[0].vectors))
            return (change > tolerance) & has_room & (steps < _MOST_STEPS)

        block = lanczos.width * (1 + damping.needs_modes)
        space = lanczos.start(loads, block * (_FIRST_ROOM if flow.grows else _TRACED_ROOM))
        if flow.grows:  # A program leaves this to its first step, and so has one loop fewer.
            space = lanczos.grown(space, 0)
        beyond = flow.repeat_while(unsettled, step, (space, start))[1]
        return _checked(flow.arrays(beyond), flow.grows) if exact else beyond.found

    def in_groups(rows: AnyArray) -> AnyArray:
        padded = flow.xp.pad(rows, [(0, -len(rows) % _GROUP)] + [(0, 0)] * (rows.ndim - 1))
        return padded.reshape(-1, _GROUP, *rows.shape[1:])

    groups = jax.tree.map(in_groups, flow.arrays(demand))
    return flow.map(settle, groups).reshape(-1, pencil.size)[: len(demand.loads)]


def _checked(beyond: _Beyond, is_known: bool) -> Rows:
    if not is_known:
        return nan_unless((beyond.resonant == 0) & (beyond.change <= _DOUBTFUL), beyond.found)
    if beyond.resonant:
        raise ResonanceError(
            "There is a resonance, so this SSM does not exist: the masters drive a mode at "
            f"{beyond.resonant:.6g} rad per unit of time, beyond the basis. Pass "
            "`basis=modal_basis(system, count)` with more modes to find its index."
        )
    if beyond.change > _DOUBTFUL:
        warn(
            f"The manifold's vectors have not settled: the last step moved one by "
            f"{beyond.change:.0e}. Pass `basis=modal_basis(system, count)` with more modes."
        )
    return beyond.found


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


@brief_kernel
def _with_known_modes(shapes: Float[Array, "n k"], demand: Demand, beyond: Rows | None) -> Rows:
    found = _apply(shapes, _apply(shapes.T, demand.loads) * demand.inverses)
    return found if beyond is None else found + beyond


class Linearisation(eqx.Module):
    """The system at rest.

    Attributes:
        damped: If not, only the span of the vectors is wanted, and they are solved less finely.
        rest: For the modes that are not known. None if all are.
    """

    M: Operator
    K: Operator
    C: Damping
    modes: Modes
    rest: Factorisation | None
    damped: bool = eqx.field(static=True)

    def __init__(
        self, system: System, basis: ModalBasis, masters: Int[AnyArray, " m"], damped: bool
    ):
        self.M, self.K, self.damped = system.M, system.K, damped
        self.C = system.C if damped else cast(Rayleigh(), self.M.dtype)
        self.modes = _modes(self.M, basis, on_device(masters), damped)
        self.rest = None if basis.exact == system.size else Factorisation(self.M, self.K)

    @property
    def is_complete(self) -> bool:
        return self.rest is None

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

    def _solve(self, demand: Demand, is_static: bool) -> Rows:
        shapes, beyond = detach(self.modes.shapes), None
        if self.rest is not None and is_static:
            parts = jnp.vstack([demand.loads.real, demand.loads.imag]).T
            beyond = jax.lax.complex(*jnp.split(self.rest.run(static_beyond, shapes, parts).T, 2))
        elif self.rest is not None:
            respond = functools.partial(_beyond_modes, self.damped)
            coupling = None if self.C.is_proportional else self.C.matrix(self.M, self.K)
            beyond = self.rest.run(respond, shapes, self.C, coupling, demand)
        return _with_known_modes(shapes, demand, beyond)

    def respond(self, demand: Demand, is_static: bool = False) -> Rows:
        """The slaves' part of `w`, with derivatives by the implicit function theorem.

        If all the rates are known to be zero, that takes a much smaller program.
        """
        partly_known = self.C.needs_modes and not self.is_complete
        if partly_known:
            detach(self.C).require_known_beyond(len(self.modes.is_slave))
        if not is_traced((self, demand)):
            return self._solve(demand, is_static)

        def dynamic(rows: Rows) -> Rows:
            s = demand.rates[:, None]
            return s * s * self.inertia(rows) + s * self.dissipation(rows) + _apply(self.K, rows)

        def solve(_: object, loads: Rows) -> Rows:
            return self._solve(fixed._replace(loads=loads), is_static)

        # The solver holds the modes fixed, while the slaves' subspace turns with the masters.
        fixed, masters = detach(demand), self.modes.masters
        own, duals = self.modes.shapes[:, masters], self.modes.mass_shapes[:, masters]
        loads = demand.loads - _apply(duals, _apply(own.T, demand.loads))
        found = jax.lax.custom_linear_solve(dynamic, loads, solve, symmetric=True)
        found = found - _apply(own, _apply(duals.T, found))
        return without_derivative(found) if partly_known else found
