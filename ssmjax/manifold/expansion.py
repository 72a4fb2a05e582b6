"""The invariance equation of the SSM, solved one degree after another.

With `q = W(z)`, `q' = V(z)` and `z' = R(z)`, a monomial that grows as `exp(s t)` must satisfy

    V = s W + shapes R + drift of W,
    M (s V + shapes (eigenvalues R) + drift of V) + C V + K W + force = 0,

where the drifts and the force depend on lower degrees only. One code serves known values in NumPy,
where a new order compiles nothing, and traced ones in a `lax.scan` over the degrees.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ssmjax.errors import InputError
from ssmjax.manifold import forces, monomials
from ssmjax.manifold.monomials import Degree
from ssmjax.manifold.slaves import Linearisation, divisors
from ssmjax.modal import ModalBasis, principal_parts
from ssmjax.numerics import cast, detach, epsilon, nan_unless
from ssmjax.system import System

# A combination of the masters' frequencies is a resonance within this part of the largest in it.
NEAR_RESONANCE = 0.05
# Limits on one degree: its monomials, and the terms of a cubic force in it.
_MOST_MONOMIALS, _MOST_TERMS, _HIGHEST_ORDER = 6000, 10**7, 25


class _State(NamedTuple):
    """The known coefficients, for the real monomials."""

    displacement: Float[Any, "monomials n"]
    velocity: Float[Any, "monomials n"]
    rate: Float[Any, "monomials variables"]


class Solution(NamedTuple):
    """One degree, for the complex monomials that are solved for.

    Attributes:
        drive: The size of the force on each known slave, or zero where it is rounding noise.
        detuning: How far the monomial's frequency is from that slave's, as a part of it.
    """

    vectors: Complex[Any, "solved n"]
    dynamics: Complex[Any, "solved variables"]
    drive: Float[Any, "solved k"]
    detuning: Float[Any, "solved k"]
    singular: Bool[Any, "solved k"]


def require_few_monomials(masters: int, order: int) -> None:
    count = math.comb(2 * masters + order - 1, order)
    terms = math.comb(6 * masters + order - 1, order) // 6
    if count > _MOST_MONOMIALS or terms > _MOST_TERMS or order > _HIGHEST_ORDER:
        raise InputError(
            f"Order {order} with {masters} masters is beyond reach: that degree alone has "
            f"{count:,} monomials. Lower the order, or use fewer masters."
        )


def _linear_state(linear: Linearisation) -> _State:
    """`q = shape (z + conj(z))`. The linear part of the rate is not among the drifts' factors."""
    xp, shapes = linear.xp, 2 * linear.shapes[:, linear.masters].T
    own, rest = linear.eigenvalues[: len(shapes), None], xp.zeros_like(shapes[:1])
    return _State(
        xp.concatenate([rest, shapes, xp.zeros_like(shapes)]),
        xp.concatenate([rest, own.real * shapes, -own.imag * shapes]),
        xp.zeros((1 + 2 * len(shapes), 2 * len(shapes)), shapes.dtype),
    )


def _stays(linear: Linearisation, powers: Any) -> Bool[Any, "solved variables"]:
    """Which terms are too near a resonance among the masters to be taken out of the dynamics."""
    count = len(linear.masters)
    own = np.vstack([np.eye(count, dtype=np.int32), -np.eye(count, dtype=np.int32)])
    multiples = (powers[:, :count] - powers[:, count:])[:, None] - own[None]
    frequencies = detach(linear.eigenvalues.imag)[None, None, :count]
    largest = ((multiples != 0) * frequencies).max(axis=2)
    return abs((multiples * frequencies).sum(axis=2)) <= NEAR_RESONANCE * largest


def _drifts(state: _State, degree: Degree, xp: Any) -> list[Any]:
    rows, sources, rates, variables, powers = degree.drift.T
    values = powers * state.rate[rates, variables]
    matrix = xp.zeros((len(degree.rows), len(state.rate)), values.dtype)
    if xp is np:
        np.add.at(matrix, (rows, sources), values)
    else:
        matrix = matrix.at[rows, sources].add(values)
    return [degree.to_complex @ (matrix @ part) for part in state[:2]]


def _above_noise(linear: Linearisation, degree: Degree, force: Any, loads: Any) -> Any:
    xp, stiffness = linear.xp, linear.diagonals[0]
    shapes, force, drive = linear.shapes, detach(force), abs(detach(linear.modal(loads)))
    cancelled = abs(degree.to_complex) @ (abs(force) @ abs(shapes))
    # On a rigid-body mode, force and inertia cancel only as well as the lower degrees are solved.
    noise = epsilon(force) ** xp.where(stiffness > 0, 0.75, 0.4)
    floor = (cancelled + drive).max(axis=1, keepdims=True) * noise[None]
    return xp.where((drive > floor) & linear.is_slave[None], drive, 0)


def _solve_degree(
    linear: Linearisation, state: _State, degree: Degree, real_force: Float[Any, "rows n"]
) -> tuple[_State, Solution]:
    """The new rows of the state, from the force's terms of this degree."""
    xp, masters, eigenvalues = linear.xp, linear.masters, linear.eigenvalues
    force, (drift, velocity_drift) = degree.to_complex @ real_force, _drifts(state, degree, xp)
    rates, sizes = degree.powers @ eigenvalues, degree.powers @ abs(eigenvalues)
    pushed = -force - linear.inertia(velocity_drift)
    loads = pushed - rates[:, None] * linear.inertia(drift) - linear.dissipation(drift)

    divisor, singular = divisors(*detach((rates, sizes, *linear.diagonals)))
    solved = linear.is_slave[None] & ~singular
    vectors = linear.respond(rates, solved / xp.where(solved, divisor, 1), loads, drift)

    # Along a master's eigenvector in state space, a term goes to the dynamics or to the manifold.
    both, own = xp.tile(masters, 2), eigenvalues[None]
    along = linear.modal(pushed)[:, both] + own.conj() * linear.coordinates(drift)[:, both]
    along, stays = along / (own - own.conj()), _stays(linear, degree.powers)
    dynamics = xp.where(stays, along, 0)
    shapes = linear.shapes[:, both].T
    vectors += xp.where(stays, 0, along / xp.where(stays, 1, rates[:, None] - own)) @ shapes
    velocities = rates[:, None] * vectors + drift + dynamics @ shapes

    z, bar = xp.split(dynamics, 2, axis=1)
    rate = xp.concatenate([(z + bar) / 2, (z - bar) * -0.5j], axis=1)
    rows = _State(*((degree.to_real @ part).real for part in (vectors, velocities, rate)))
    stiffness = detach(linear.diagonals[0])[None]
    detuning = xp.where(stiffness > 0, abs(divisor) / xp.where(stiffness > 0, 2 * stiffness, 1), 1)
    drive = _above_noise(linear, degree, real_force, loads)
    return rows, Solution(vectors, dynamics, drive, detuning, singular)


class Expansion:
    """An SSM on the host that is raised to each order when that is first asked for.

    A slave in exact resonance is left out of the vectors, and nothing is raised for it.

    Args:
        basis: All the modes, or the lowest ones.
        damped: False is the undamped manifold, whose vectors are real, solved only as well as
            their span needs.
        order: The highest that will be asked for, if that is known.
    """

    def __init__(
        self, system: System, basis: ModalBasis, masters: Any, damped: bool = False, order: int = 0
    ):
        system, basis = detach((system, basis))
        with np.errstate(invalid="ignore"):
            self._linear = Linearisation(system, basis, np.array(masters), damped)
        still = np.array(masters)[~(self._linear.eigenvalues.imag[: len(masters)] > 0)]
        if still.size:
            raise InputError(
                f"The mode indices {still.tolist()} do not oscillate, being rigid or overdamped, "
                "so they have no complex normal form. Leave them out of the masters."
            )
        self._state, self._planned = _linear_state(self._linear), order
        self._variables, self._solutions = 2 * len(masters), dict[int, Solution]()
        self.eigenvalues = self._linear.eigenvalues[: len(masters)]

    def _force(self, degree: Degree, order: int) -> Float[np.ndarray, "rows n"]:
        system, state, variables = self._linear.system, self._state, self._variables
        force, dtype = system.force, system.mass.dtype
        force.require_flat_at_rest("The SSM")
        if force.is_cubic or not force.is_traceable:
            terms = monomials.cubic_terms(variables, order)
            return forces.cubic_on_host(force, state.displacement, terms, len(degree.rows), dtype)
        highest = max(self._planned, order | (not self._planned))  # Two orders share a program.
        series, smooth = forces.smooth_on_host(
            force, np.stack(state[:2]), variables, highest, dtype
        )
        if not smooth[degree.rows].all():
            raise InputError(
                f"The force has no derivative of order {order} at rest, so the SSM has no terms "
                "of that order. Lower the order, or smooth terms such as `v * abs(v)`."
            )
        return series[degree.rows]

    def solution(self, order: int) -> Solution:
        require_few_monomials(self._variables // 2, order)
        for new in range(len(self._solutions) + 2, order + 1):
            degree = monomials.degree_tables(self._variables, new)
            force = self._force(degree, new)
            rows, self._solutions[new] = _solve_degree(self._linear, self._state, degree, force)
            self._state = _State(*map(np.vstack, zip(self._state, rows, strict=True)))
        return self._solutions[order]

    def _present(self, order: int) -> Bool[np.ndarray, " solved"]:
        powers = monomials.unpaired(self._variables, order)
        return above_rounding(self.solution(order).vectors, powers)

    def vectors(self, order: int) -> Float[np.ndarray, "n r"]:
        """The real vectors of that order alone, without those that are zero."""
        return np.asarray(principal_parts(self.solution(order).vectors.T)[0])[
            :, self._present(order)
        ]

    def powers(self, order: int) -> Int[np.ndarray, "r variables"]:
        """The monomial of each of those vectors."""
        return monomials.unpaired(self._variables, order)[self._present(order)]

    def resonant(self, order: int, within: float = NEAR_RESONANCE) -> tuple[int, ...]:
        """The known slaves that this order drives close to their own frequency."""
        found = self.solution(order)
        return tuple(
            np.flatnonzero(((found.detuning <= within) * found.drive).any(axis=0)).tolist()
        )


def above_rounding(vectors: Complex[Any, "solved n"], powers: Any) -> Bool[Any, " solved"]:
    """Monomials of one degree in each master share their rounding errors."""
    sizes, kinds = abs(vectors).max(axis=1), monomials.index(np.add(*np.split(powers, 2, axis=1)))
    alike = kinds[:, None] == kinds[None, :]
    return sizes > epsilon(sizes) ** 0.8 * (alike * sizes[None, :]).max(axis=1, initial=0)


def expand_traced(
    system: System, basis: ModalBasis, masters: Int[Array, " m"], order: int, damped: bool = True
) -> tuple[Complex[Array, "..."], ...]:
    """The eigenvalues, and the vectors and dynamics from degree two up. A failure gives NaN.

    The undamped one is wanted for its span alone, so a slave in exact resonance is just left out.
    """
    linear, force = Linearisation(system, basis, masters, damped), system.force
    variables, dtype = 2 * len(masters), linear.shapes.dtype
    total, degrees = monomials.count_below(variables, order + 1), range(2, order + 1)
    tables = [monomials.degree_tables(variables, degree) for degree in degrees]

    def step(state: _State, table: tuple[Degree, Any]) -> tuple[_State, Any]:
        degree, terms = table
        if force.is_cubic:
            found = forces.cubic_traced(force, state.displacement, terms, len(degree.rows))
        else:
            series, smooth = forces.by_taylor_mode(force, jnp.stack(state[:2]), variables, order)
            found = nan_unless(smooth[degree.rows].all(), series[degree.rows])
        rows, solution = _solve_degree(linear, state, degree, found)
        state = _State(*(a.at[degree.rows].add(b) for a, b in zip(state, rows, strict=True)))
        return state, (*solution[:2], (solution.singular & (solution.drive > 0)).any())

    eigenvalues = linear.eigenvalues[: len(masters)]
    if order == 1:
        return eigenvalues, *(
            jnp.zeros((0, k), eigenvalues.dtype) for k in (system.size, variables)
        )
    state = _linear_state(linear)
    state = _State(*(jnp.pad(part, ((0, total - len(part)), (0, 0))) for part in state))
    stack = monomials.stacked(tables)
    stack = stack._replace(
        to_complex=stack.to_complex.astype(eigenvalues.dtype),
        to_real=stack.to_real.astype(eigenvalues.dtype),
    )
    terms = [monomials.cubic_terms(variables, d) if force.is_cubic else None for d in degrees]
    padded_terms = cast(monomials.stacked(terms), dtype)
    *parts, resonant = jax.lax.scan(step, state, (stack, padded_terms))[1]
    valid = ~(damped & resonant.any()) & force.is_flat_at_rest & (eigenvalues.imag > 0).all()
    used = np.nonzero(stack.powers.any(axis=2))
    return eigenvalues, *(nan_unless(valid, part[used]) for part in parts)
