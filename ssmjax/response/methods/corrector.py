"""The two large kernels of a response, and the way to them from known or traced values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssmjax.continuation import Request
from ssmjax.numerics import Flow, array_module, small_kernel
from ssmjax.response.methods.equations import FREQUENCY, Equations, Vector
from ssmjax.response.methods.fourier import Series
from ssmjax.response.methods.method import Correction, Method, Steps
from ssmjax.response.methods.padding import padded


def _family(
    equations: Equations, method: Method, z: Vector, tangent: Vector
) -> Float[Array, "2 state"]:
    """How a free orbit's state changes along it, and across its family."""
    state, (stiffness, damping) = method.state(equations, z), equations.linear_part(z)
    acceleration = (
        -stiffness @ state[0] - damping @ state[1] - equations.restoring(z, 0 * z[0], state)
    )
    across = (
        method.state(equations, tangent).at[1].add(state[1] * tangent[FREQUENCY] / z[FREQUENCY])
    )
    return jnp.stack([jnp.append(state[1], acceleration), across.ravel()])


def _correct(equations: Equations, method: Method, packed: Float[Array, " request"]) -> Array:
    """One array in and one out, since each transfer to or from an accelerator has a fixed cost."""
    (guess, normal), numbers = packed[:-4].reshape(2, -1), packed[-4:].astype(jnp.int32)
    request = Request(guess, normal, numbers[0], numbers[1], numbers[2] > 0, numbers[3], False)
    found = method.correct(equations, request)
    parts = [found.z, found.tangent, *found[2:6], found.monodromies]
    if equations.free:
        parts.append(_family(equations, method, found.z, found.tangent))
    return jnp.concatenate([jnp.ravel(part).astype(guess.dtype) for part in parts])


@small_kernel
def correct(structure: Any, leaves: list[Array], packed: Float[Array, " request"]) -> Array:
    equations, method = structure.unflatten(leaves)
    return _correct(equations, method, packed)


@small_kernel
def _series(equations: Equations, method: Method, z: Vector, steps: Steps) -> Series:
    return method.series(equations, z, steps)


class Corrector:
    """A method on one set of equations. It answers in the arrays that it is asked in."""

    def __init__(self, equations: Equations, method: Method, flow: Flow):
        self.padded = padded(equations) if flow.grows and method.integrates else None
        self.equations = self.padded.equations if self.padded else equations
        self.method, self.size, self.xp = method, equations.size, flow.xp
        self._state = 2 * self.equations.size
        leaves, structure = jax.tree.flatten((self.equations, method))
        self._call = correct.bind(structure, leaves, flow.grows)

    def __call__(self, request: Request) -> tuple[Correction, Float[Any, "k state"]]:
        """The correction, and for a free orbit the two directions of its family."""
        xp, vectors = self.xp, [request.guess, request.normal]
        held = request.held
        if self.padded:
            vectors, held = list(map(self.padded.widen, vectors)), self.padded.places[held]
        numbers = [held, request.steps, request.stability, request.effort]
        flat = xp.asarray(
            self._call(xp.concatenate([*vectors, xp.asarray(numbers, vectors[0].dtype)]))
        )
        size, state = len(vectors[0]), self._state
        both, (converged, blew_up, orientation, error) = (
            flat[: 2 * size].reshape(2, -1),
            flat[2 * size :][:4],
        )
        rows = flat[2 * size + 4 :].reshape(-1, state)
        monodromies, family = rows[: 2 * state].reshape(2, state, state), rows[2 * state :]
        if self.padded:
            states, both = self.padded.states, both[:, self.padded.places]
            monodromies, family = monodromies[:, states[:, None], states], family[:, states]
        return Correction(
            both[0], both[1], converged > 0, blew_up > 0, orientation, error, monodromies
        ), family

    def series(self, z: Vector, steps: Steps) -> Series:
        if not self.method.integrates:
            return self.method.series(self.equations, z, steps)
        xp, z = array_module(z), self.padded.widen(z) if self.padded else z
        return xp.asarray(_series(self.equations, self.method, z, xp.asarray(steps, np.int32)))[
            :, : self.size
        ]
