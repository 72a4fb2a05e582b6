"""Transient motion from an initial state."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssmjax.errors import InputError, warn
from ssmjax.numerics import (
    array_module,
    concrete,
    detach,
    epsilon,
    is_traced,
    kernel,
    nan_unless,
    real_vector,
    to_host,
    whole_number,
)
from ssmjax.response.methods.equations import AMPLITUDE, Equations, State
from ssmjax.response.methods.integration import require_solver, term_and_solver
from ssmjax.response.methods.method import checked_tolerance
from ssmjax.response.methods.modal_equations import as_reduced, forced_equations, is_stiff
from ssmjax.system import Forcing

# A vector this far above the forcing and the lowest mode, if lightly damped, follows statically.
_STATIC_RATIO = 1000


class Trajectory(eqx.Module):
    """The motion at the requested times, in physical coordinates.

    Attributes:
        converged: Whether the last time was reached. Times that were not have NaN.
    """

    times: Float[Array, " times"]
    displacement: Float[Array, "times n"]
    velocity: Float[Array, "times n"]
    converged: Bool[Array, ""]


def _size(state: State) -> Float[Array, ""]:
    return jnp.abs(state).max()


def _settled(
    equations: Equations, parameters: Array, phase: Array, state: State, follows: Array
) -> State:
    """The state in which the vectors that follow statically do so already, or they would ring."""
    stiffness, _ = equations.linear_part(parameters)
    weights = jnp.where(follows, 1 / jnp.diagonal(stiffness), 0)

    def imbalance(q: Array, phase: Array) -> Array:
        return weights * (
            equations.remainder(parameters, phase, jnp.stack([q, state[1]])) - stiffness @ q
        )

    def static(phase: Array, q: Array) -> Array:
        def newton(q: Array, _: None) -> tuple[Array, None]:
            matrix = jnp.diag(~follows).astype(q.dtype) - jax.jacfwd(imbalance)(q, phase)
            return q + jnp.linalg.solve(matrix, imbalance(q, phase)), None

        return jax.lax.scan(newton, q, length=30)[0]

    return jnp.stack(jax.jvp(static, (phase, state[0]), (jnp.ones_like(phase), state[1])))


@kernel
def _integrate(
    equations: Equations,
    parameters: Float[Array, "3"],  # Amplitude, frequency, and the ratio for static vectors.
    times: Float[Array, " times"],
    start: Float[Array, "2 n"],
    shapes: tuple[Float[Array, "n m"], Float[Array, "n m"]],
    solver: Any,
    tolerance: float,
    max_steps: int,
) -> Trajectory:
    rate, follows = equations.rate(parameters), equations.follows(parameters, parameters[2])
    units = jnp.stack([jnp.ones_like(rate), rate])[:, None]
    state, phases = start @ shapes[1] / units, rate * times
    if equations.stiff:
        state = _settled(equations, parameters, phases[0], state, follows)
    term, stepper = term_and_solver(equations, parameters, solver, follows, constant_step=False)
    if not isinstance(stepper, diffrax.AbstractAdaptiveSolver):
        stepper = diffrax.HalfSolver(stepper)
    # An absolute tolerance needs a size: the initial state's, or that of the linear response.
    stiffness = 1 + jnp.diagonal(equations.linear_part(parameters)[0])
    size = jnp.maximum(
        _size(state), _size(equations.gain(parameters) * equations.load / stiffness[None, :])
    )
    tolerance = max(tolerance, 30 * epsilon(state))
    control = diffrax.PIDController(
        tolerance, detach(tolerance * jnp.where(size > 0, size / 100, 1)), dtmax=0.5
    )
    solution = diffrax.diffeqsolve(
        term, stepper, phases[0], phases[-1], 1e-3, state,
        saveat=diffrax.SaveAt(ts=phases),
        # Ending a step at each time spares the stiff modes an interpolation.
        stepsize_controller=diffrax.ClipStepSizeController(control, step_ts=phases),
        adjoint=diffrax.DirectAdjoint() if equations.live else diffrax.ForwardMode(),
        max_steps=max_steps, throw=False,
    )  # fmt: skip
    states = jnp.asarray(solution.ys)
    reached = jnp.isfinite(states).all(axis=(1, 2), keepdims=True)
    q, v = jnp.einsum("tpm,nm->ptn", nan_unless(reached, states) * units[None], shapes[0])
    return Trajectory(times, q, v, reached.all())


def _warn_if_moved(
    given: Float[Any, " n"], used: Float[Any, " n"], duals: Float[Any, "n m"]
) -> None:
    known = [concrete(x) for x in (given, used, duals)]
    if any(x is None for x in known):
        return
    given, used, duals = known
    size = np.linalg.norm(given @ duals)
    change = np.linalg.norm((used - given) @ duals) / (size or np.inf)
    if change > 1e-3:
        warn(
            f"The initial displacement was changed by {change:.1g} of its size: vectors over "
            f"{_STATIC_RATIO} times above the motion start from their static values, and do not "
            "ring. To resolve their ringing, pass an explicit `solver`."
        )


def simulate(
    model: Any,
    forcing: Forcing | None,
    times: Any,
    displacement: Any = None,
    velocity: Any = None,
    *,
    solver: Any = None,
    tolerance: float = 1e-8,
    max_steps: int = 2**20,
) -> Trajectory:
    """Integrate a reduced model or a whole system from its state at the first of `times`.

    Args:
        forcing: One amplitude and frequency, or None for free motion.
        times: Increasing times at which the motion is wanted.
        displacement: The initial `q`, zero by default. A reduced model takes its part of it.
        velocity: The initial `q'`, likewise.
        solver: A diffrax solver for one ODE term. The default is exponential, and so not slowed by
            stiff modes. It is implicit for a force with kinks, and where a lightly damped vector
            lies over a thousand times above the forcing and the lowest mode. That one then follows
            statically.
        tolerance: The relative error allowed in each step.

    >>> import ssmjax as sj
    >>> motion = simulate(sj.System([[1.0]], [[1.0]]), None, [0, jnp.pi], displacement=[1.0])
    >>> print(f"{motion.displacement[-1, 0]:.6f}")
    -1.000000
    """
    require_solver(solver)
    model = as_reduced(model)
    size, dtype = len(model.shapes), model.shapes.dtype
    times = real_vector(times, "times").astype(dtype)
    known = concrete(times)
    if len(times) < 2 or (known is not None and not np.all(np.diff(known) > 0)):
        raise InputError("times must increase, and hold at least the start and the end.")
    if forcing is None:
        # Any frequency serves as the unit of phase. The lowest keeps the state well scaled.
        lowest = jnp.where(model.frequencies > 0, model.frequencies, jnp.inf).min()
        unit = jnp.where(jnp.isfinite(lowest), lowest, 1 / (times[-1] - times[0]))
        forcing = Forcing(0.0, detach(unit), np.zeros(size))
    if getattr(forcing, "swept", None):
        raise InputError(f"The forcing's {forcing.swept} is a range. Pass one number.")
    equations = forced_equations(model, forcing)
    amplitude, frequency, natural, shapes, duals = to_host(
        (forcing.amplitude, forcing.frequency, model.frequencies, model.shapes, model.mass_shapes)
    )
    xp = array_module(
        amplitude, frequency, natural, *jax.tree.leaves(to_host((displacement, velocity)))
    )
    pace = xp.maximum(frequency, natural.min())
    equations = equations.but(stiff=solver is None and is_stiff(model, pace, ratio=_STATIC_RATIO))
    parameters = xp.stack([amplitude, frequency, _STATIC_RATIO * pace / frequency]).astype(dtype)
    start = xp.stack([
        np.zeros(size) if x is None else to_host(real_vector(x, name, size))
        for name, x in (("The displacement", displacement), ("The velocity", velocity))
    ]).astype(dtype)  # fmt: skip
    if is_traced((equations, parameters[AMPLITUDE], times, start)):
        equations = equations.but(live=True)
    motion = _integrate(
        equations, parameters, times, start, (shapes, duals), solver,
        checked_tolerance(tolerance), whole_number(max_steps, "max_steps"),
    )  # fmt: skip
    if (converged := concrete(motion.converged)) is not None and not converged:
        missed = np.isnan(np.asarray(detach(motion.displacement))).any(axis=1).argmax()
        warn(
            f"The integration stopped before time {detach(times)[missed]:.6g}, and the rest is "
            f"NaN. The motion may escape; if it does not, raise `max_steps` from {max_steps}."
        )
    if equations.stiff:
        _warn_if_moved(start[0], to_host(motion.displacement)[0], duals)
    if model.limit is not None and (
        text := model.limit.warning(motion.displacement, None, forcing.frequency)
    ):
        warn(text)
    return motion
