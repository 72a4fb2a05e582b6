"""The slaves' response to each monomial: `(s^2 M + s C + K) w = load`, each with its own `s`.

The known modes are a division each. The rest of a large system is a Krylov space of the one
factorisation of `K`, which converges in a few steps because `s` lies below those modes.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ssmjax.errors import ResonanceError, warn
from ssmjax.forces import Rayleigh
from ssmjax.modal import ModalBasis
from ssmjax.numerics import Krylov, Pencil, detach, epsilon, namespace, with_pencil
from ssmjax.system import System

Rows = Complex[Any, "solved n"]

# A step that changes a solution by less than this is the last, and leaves a far smaller error.
_SETTLED, _SETTLED_FOR_SPAN = 1e-7, 1e-4
_MOST_STEPS, _BLOCK = 40, 8


def divisors(
    rates: Complex[Any, " solved"],
    sizes: Float[Any, " solved"],
    stiffness: Float[Any, " k"],
    damping: Float[Any, " k"],
) -> tuple[Complex[Any, "solved k"], Bool[Any, "solved k"]]:
    """`s^2 + c s + w^2` for each monomial and mode, and where that is zero to within rounding."""
    s, size, k, c = rates[:, None], sizes[:, None], stiffness[None], damping[None]
    values = s * s + c * s + k
    return values, abs(values) <= epsilon(k) ** 0.6 * (size * size + abs(c) * size + k)


def _apply(matrix: Any, rows: Rows) -> Rows:
    """A real matrix times complex rows, without making a complex copy of it."""
    real, imaginary = ((matrix @ part.T).T for part in (rows.real, rows.imag))
    return real + 1j * imaginary


def _settle(
    pencil: Pencil,
    known: Any,
    damping: Any,
    matrix: Any,
    exact: bool,
    rates: Any,
    loads: Rows,
    motions: Rows,
) -> Rows:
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
    exact: bool, pencil: Pencil, known: Any, damping: Any, rates: Any, loads: Rows, motions: Rows
) -> Rows:
    if not all(np.isfinite(part).all() for part in (known, rates, loads, motions)):
        return np.full_like(loads, np.nan)
    matrix = None if damping.is_proportional else damping.operator.on_host()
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


class Linearisation:
    """The system at rest, split into masters and slaves. It computes in NumPy or in JAX.

    Attributes:
        shapes, mass_shapes: The known modes, and `M` times them.
        eigenvalues: Those of each master's `z`, and then of each `conj(z)`.
        exact: Whether the coefficients are wanted, and not only the span of the vectors.
    """

    def __init__(self, system: System, basis: ModalBasis, masters: Any, exact: bool):
        self.xp = xp = namespace(masters)
        self.system, self.masters, self.exact = system, masters, exact
        self.is_complete = basis.exact == system.size
        self.law: Any = system.C if exact else Rayleigh()
        self.mass: Any = system.M
        self.stiffness: Any = system.K
        self.damping: Any = self.law
        parts = basis.shapes, basis.modal_stiffness, exact * xp.asarray(basis.modal_damping)
        if xp is np:
            parts = jax.tree.map(lambda part: np.asarray(part, float), parts)
            self._move_to_host()
        self.shapes, stiffness, damping = parts
        self.mass_shapes = self.mass @ self.shapes
        groups = xp.asarray(basis.groups)
        # Coupling inside a repeated group is zero in value, but not in its derivative.
        self.modal_damping = xp.where(groups[:, None] == groups[None, :], damping, 0)
        # A master's twin is in exact resonance with it, however far rounding has split the two.
        twins = groups[:, None] == groups[masters][None, :]
        like = xp.where(twins.any(axis=1), masters[twins.argmax(axis=1)], xp.arange(len(groups)))
        self.diagonals = stiffness.diagonal()[like], damping.diagonal()
        self.is_slave = (xp.arange(len(groups))[:, None] != masters[None, :]).all(axis=1)
        half = damping.diagonal()[masters] / 2
        own = -half + 1j * xp.sqrt(stiffness.diagonal()[masters] - half**2)
        self.eigenvalues = xp.concatenate([own, own.conj()])

    def _move_to_host(self) -> None:
        matrices = self.mass, self.stiffness
        if self.is_complete:
            self.mass, self.stiffness = (matrix.on_host() for matrix in matrices)
        else:
            self.mass, self.stiffness = with_pencil(
                lambda p: (p.mass, p.stiffness), None, *matrices
            )
        self.damping = jax.tree.map(np.asarray, self.law)

    def inertia(self, rows: Rows) -> Rows:
        return _apply(self.mass, rows)

    def modal(self, loads: Rows) -> Complex[Any, "solved k"]:
        return _apply(self.shapes.T, loads)

    def coordinates(self, motions: Rows) -> Complex[Any, "solved k"]:
        return _apply(self.mass_shapes.T, motions)

    def dissipation(self, rows: Rows) -> Rows:
        """`C` times the rows. Of `ModalDamping` only the part in the known modes is a matrix."""
        damping = self.damping
        if damping.needs_modes or (self.is_complete and not damping.is_proportional):
            return _apply(self.mass_shapes, _apply(self.modal_damping, self.coordinates(rows)))
        real, imaginary = (
            damping.times(self.mass, self.stiffness, x.T).T for x in (rows.real, rows.imag)
        )
        return real + 1j * imaginary

    def _solve(self, rates: Any, inverses: Any, motions: Rows, loads: Rows) -> Rows:
        found = _apply(detach(self.shapes), _apply(detach(self.shapes).T, loads) * inverses)
        if self.is_complete:
            return found
        like = jax.ShapeDtypeStruct(loads.shape, loads.dtype)
        matrices = self.system.M, self.system.K
        respond = functools.partial(_beyond_modes, self.exact)
        return found + with_pencil(
            respond, like, *matrices, self.shapes, self.law, rates, loads, motions
        )

    def respond(self, rates: Any, inverses: Any, loads: Rows, motions: Rows) -> Rows:
        """The slaves' part of `w`. `loads` includes `-dissipation(motions)`.

        `inverses` holds one over each known mode's divisor, with zero for a mode to leave out.
        """
        partly_known = self.law.needs_modes and not self.is_complete
        if partly_known:
            detach(self.law).require_known_beyond(len(self.is_slave))
        motions = motions if partly_known else self.xp.zeros_like(motions)
        solve = functools.partial(self._solve, *detach((rates, inverses, motions)))
        if self.xp is np:
            return solve(loads)

        def dynamic(rows: Rows) -> Rows:
            s = rates[:, None]
            return (
                s * s * self.inertia(rows)
                + s * self.dissipation(rows)
                + _apply(self.stiffness, rows)
            )

        # The solver holds the modes fixed, while the slaves' subspace turns with the masters.
        own, duals = self.shapes[:, self.masters], self.mass_shapes[:, self.masters]
        loads = loads - _apply(duals, _apply(own.T, loads))
        found = jax.lax.custom_linear_solve(dynamic, loads, lambda _, b: solve(b), symmetric=True)
        found = found - _apply(own, _apply(duals.T, found))
        return without_derivative(found) if partly_known else found
