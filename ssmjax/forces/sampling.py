"""Calling a costly force sparingly, and at amplitudes that show its nonlinear part."""

import hashlib
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ssmjax.errors import InputError
from ssmjax.numerics import HostMatrix

Vector = Float[np.ndarray, " n"]
Columns = Float[np.ndarray, "n _"]
HostForce = Callable[[Vector], Vector]
EPSILON = float(np.finfo(np.float64).eps)

# Results are kept up to this many bytes, so that a later fit on more modes can reuse them.
_MEMORY = 2**28
# A mode is displaced until its cubic force is about this part of its linear force.
_TARGET = 0.1
_MOST_QUADRATIC = 1e4
# A part of the linear force that is smaller than this may be rounding alone.
_VISIBLE = 1e-10


def _key(vector: Vector) -> bytes:
    return hashlib.blake2b((vector + 0.0).tobytes(), digest_size=16).digest()


class Sampler:
    """One force on one structure. Making it checks the force at rest.

    `largest` fixes the largest displacement of each mode, which is otherwise found by trial.
    """

    def __init__(
        self, function: HostForce, mass: HostMatrix, stiffness: HostMatrix, largest: float | None
    ):
        self.function, self.largest, self.evaluations = function, largest, 0
        self.mass, self.stiffness = mass.astype(np.float64), stiffness.astype(np.float64)
        self._roundoff = EPSILON * abs(self.stiffness)
        self._results: dict[bytes, Vector] = {}
        self._amplitudes: dict[bytes, float] = {}
        inertia, own = self.mass.diagonal(), self.stiffness.diagonal()
        ratios = own[inertia > 0] / inertia[inertia > 0]
        self._softest = float(ratios[ratios > 0].min()) if np.any(ratios > 0) else 1.0
        # These weights make forces and moments comparable.
        stiffest = ratios.max(initial=self._softest)
        self._weights = 1 / np.sqrt(np.where(inertia > 0, inertia, own / stiffest))
        # The root of twice the strain energy, at which every mode is tried first.
        self._level = self._check_at_rest()
        self._level_is_modal = False
        # Displacements of single DOFs at which the force is still nearly linear.
        self.steps = self._level / np.sqrt(len(own) * np.maximum(own, self._softest * inertia)) / 10
        # A mode that is still nearly linear at this energy is pushed no further.
        self._ceiling = 1e3 * self._level

    def norm(self, force: Vector) -> float:
        return float(np.linalg.norm(self._weights * force))

    def rounding(self, q: Vector) -> Vector:
        """The error of a force that is found as `internal(q) - K q`."""
        return self._roundoff @ np.abs(q)

    def noise(self, q: Vector, measured: Vector, onto: Columns) -> Float[np.ndarray, " k"]:
        """How much of `onto' S(q)` may be noise, given an error that was measured nearby."""
        spread = 20 * (self.rounding(q) + EPSILON * np.abs(self(q))) + 2 * measured
        # A mode shape's own rounding errors bring forces onto DOFs that it does not move.
        leak = 100 * EPSILON * self.norm(self.stiffness @ q) / self._weights
        return np.sqrt((spread + leak) ** 2 @ onto**2)

    def evaluate(self, q: Vector) -> Vector:
        self.evaluations += 1
        return self.function(q)

    def attempt(self, q: Vector) -> Vector:
        if (key := _key(q)) in self._results:
            return self._results[key]
        force = self.evaluate(q)
        if len(self._results) * force.nbytes < _MEMORY:
            self._results[key] = force
        return force

    def __call__(self, q: Vector, *, fresh: bool = False) -> Vector:
        force = self.evaluate(q) if fresh else self.attempt(q)
        if not np.isfinite(force).all():
            raise InputError(
                f"The black box returned NaN or infinity at a displacement of up to "
                f"{np.abs(q).max():.3g}. Pass `BlackBox(..., amplitude=)` with one it can take."
            )
        return force

    def _restoring(self, shape: Vector) -> Vector:
        """`K shape`. A rigid-body motion is given the stiffness of the softest DOF instead."""
        elastic = self.stiffness @ shape
        if shape @ elastic > 100 * np.abs(shape) @ self.rounding(shape) / np.sqrt(len(shape)):
            return elastic
        return self._softest * (self.mass @ shape)

    def eigenvalue(self, shape: Vector) -> float:
        inertia = shape @ (self.mass @ shape)
        return float(shape @ self._restoring(shape) / inertia) if inertia > 0 else np.inf

    def _check_at_rest(self) -> float:
        """Follow an irregular displacement until the force is small beside the linear one."""
        generator, size = np.random.default_rng(0), len(self._weights)
        own = np.maximum(self.stiffness.diagonal(), self._softest * self.mass.diagonal())
        direction = generator.uniform(0.5, 1, size) * generator.choice([-1, 1], size) / np.sqrt(own)
        direction /= np.abs(direction).max()
        restoring = self._restoring(direction)
        linear, constant = self.norm(restoring), self.evaluate(np.zeros(size))
        if not np.isfinite(constant).all():
            raise InputError("The black box returned NaN or infinity at rest. It must return zero.")

        def ratio(amplitude: float) -> float:
            found = self.norm(self.attempt(amplitude * direction) - constant) / (amplitude * linear)
            return found if np.isfinite(found) else 1e6

        limit = self.largest or 1e12
        amplitude = self.largest or 1e-6
        for _ in range(10):
            found = ratio(amplitude)
            if found > 0.1:
                amplitude *= max(np.sqrt(1e-3 / found), 1e-6)
            elif found < 1e-4 and amplitude < limit:
                amplitude = min(amplitude * np.sqrt(0.05 / max(found, 5e-8)), limit)
            else:
                break
        found = ratio(amplitude)
        if self.norm(constant) > 1e-6 * max(found, 1e-4) * amplitude * linear:
            raise InputError(
                "The force has a constant part: it is not zero at rest. Measure q from the static "
                "equilibrium, and subtract the force there."
            )
        self(amplitude * direction)
        if ratio(amplitude / 1000) > max(0.03 * found, 1e-6):
            raise InputError(
                "The force has a part that is linear in q at rest. If the function returns the "
                "whole internal force, pass `BlackBox(..., includes_stiffness=True)` with its own "
                "stiffness matrix. Otherwise move that part into the stiffness matrix."
            )
        return float(amplitude * np.sqrt(direction @ restoring))

    def _growth(self, q: Vector) -> float:
        """By how much to scale `q`, judged by the even and odd parts of the force there."""
        plus, minus = self.attempt(q), self.attempt(-q)
        if not (np.isfinite(plus).all() and np.isfinite(minus).all()):
            return 0.05
        linear = self.norm(self._restoring(q))
        floor = max(_VISIBLE, 100 * self.norm(self.rounding(q)) / linear)
        even, odd = (self.norm(plus + sign * minus) / (2 * linear) for sign in (1, -1))
        # In a thin structure the quadratic force is far larger, and may bury the cubic one.
        limits = [np.sqrt(_TARGET / odd)] if odd > floor else []
        limits += [_MOST_QUADRATIC / even] if even > floor else []
        growth = min(limits, default=1.0)
        if not self._level_is_modal:
            return 1.0 if 1 / 4 < growth < 4 else growth
        # Stiff modes are meant to be less nonlinear: they move less in any response.
        return growth if growth < 0.1 else growth / 30 if growth > 1e3 and odd > floor else 1.0

    def amplitude(self, shape: Vector) -> float:
        """The multiple of `shape` to sample at. Ask for the softest mode first."""
        if self.largest is not None:
            return self.largest / float(np.abs(shape).max())
        if (key := _key(shape)) not in self._amplitudes:
            root = float(np.sqrt(shape @ self._restoring(shape)))
            amplitude = self._level / root
            for _ in range(5):
                better = min(amplitude * self._growth(amplitude * shape), self._ceiling / root)
                if 0.5 < better / amplitude < 2:
                    break
                amplitude = better
            q = amplitude * shape
            nonlinear = self.norm(self(q)) > 1e-3 * self.norm(self._restoring(q))
            if nonlinear and not self._level_is_modal:
                self._level, self._level_is_modal = amplitude * root, True
            self._amplitudes[key] = amplitude
        return self._amplitudes[key]
