"""Where damping in proportion to the stiffness at rest fails a structure that turns far.

A free end draws in as it swings. The stiffness at rest takes that for compression, and so does the
damping, though the material has no such strain.
"""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ssmjax.fem import beam as beam_elements
from ssmjax.fem import solid as continuum
from ssmjax.fem.beam import BeamElement
from ssmjax.fem.chunks import map_over_elements
from ssmjax.fem.limits import Limit
from ssmjax.fem.locking import TOLERANCE
from ssmjax.fem.solid import SolidCell
from ssmjax.forces import Rayleigh
from ssmjax.numerics import concrete, kernel, on_device
from ssmjax.system import System

Local = Float[Array, " local"]

_CAUSE = "Damping in proportion to the stiffness takes rotation for strain."


@kernel
def _summed(squares: Callable, rest: Array, motion: Array, elements: PyTree) -> Float[Array, "3"]:
    return map_over_elements(squares, rest, motion, elements, entries=1024).sum(0)


class LinearDamping(Limit):
    """The limit of Rayleigh damping."""

    law: Rayleigh | None = None  # The system's, once within one.

    remedy: ClassVar[str]
    tolerance: ClassVar[float]  # Of the force that the motion takes.

    @staticmethod
    @abc.abstractmethod
    def squares(rest: Local, motion: Local, element: PyTree) -> Float[Array, "3"]:
        """The motion's squared length by the stiffness at rest, by true strains and by the mass."""

    def within(self, system: System) -> Limit | None:
        law = system.C.rayleigh
        if law is None or (known := concrete(law.stiffness)) is None or not known.any():
            return None
        return replace(self, equilibrium=system.equilibrium, law=law)

    def judge(self, rest: np.ndarray, motions: np.ndarray, frequency: float | None) -> str | None:
        if not frequency or self.law is None:
            return None
        squares = [
            np.asarray(_summed(self.squares, on_device(rest), motion, self.elements))
            for motion in motions
        ]
        linear, true, kinetic = max(squares, key=lambda parts: parts[1])
        elastic = true - frequency**2 * kinetic
        given, right = (
            frequency * (self.law.mass * kinetic + self.law.stiffness * x) for x in (linear, true)
        )
        if np.hypot(elastic, given) <= (1 + self.tolerance) * np.hypot(elastic, right):
            return None
        return (
            f"This motion is damped {given / right:.3g} times as much as it should be. {_CAUSE} "
            f"{self.remedy}"
        )


class BeamDamping(LinearDamping):
    tolerance: ClassVar[float] = TOLERANCE
    remedy: ClassVar[str] = (
        "Pass `damping_modulus=0`, or damp the beam by its mass: `System(beam.mass, "
        "beam.stiffness, Rayleigh(mass=2 * ratio * frequency), beam.force, beam.load)`."
    )

    @property
    def about_hardening(self) -> str:
        return f"The nonlinear coefficients are wrong. {_CAUSE} {self.remedy}"

    @staticmethod
    def squares(rest: Local, motion: Local, element: BeamElement) -> Float[Array, "3"]:
        before, after = (
            beam_elements.deformation(x, element, exact=True) for x in (rest, rest + motion)
        )
        linear, weights = after[0] - before[0], beam_elements.rigidities(element)
        true = linear + after[1] - before[1]
        kinetic = jnp.sum(beam_elements.beam_velocities(motion, element) ** 2)
        return jnp.stack([weights @ linear**2, weights @ true**2, kinetic])


class SolidDamping(LinearDamping):
    # A clamped solid has some excess too, and it is part of the usual model of one.
    tolerance: ClassVar[float] = 0.5
    remedy: ClassVar[str] = "Damp the solid by its mass: `Rayleigh(mass=2 * ratio * frequency)`."

    @staticmethod
    def squares(rest: Local, motion: Local, element: SolidCell) -> Float[Array, "3"]:
        elastic, inertial, _ = continuum.at_gauss_points(element)

        def strains(displacement: Local) -> Array:
            return continuum.strains(displacement, elastic)

        linear = jax.jvp(strains, (jnp.zeros_like(motion),), (motion,))[1]
        kinetic = jax.vmap(continuum.velocities, (1, None))(motion.reshape(-1, 3), inertial)
        parts = linear, strains(rest + motion) - strains(rest), kinetic
        return jnp.stack([jnp.sum(part**2) for part in parts])
