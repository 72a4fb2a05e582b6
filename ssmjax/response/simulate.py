"""Transient motion from an initial state, under any load."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssmjax.continuation import Vector
from ssmjax.errors import InputError, warn
from ssmjax.modal import ReducedModel
from ssmjax.numerics import (
    Real,
    RealLike,
    cast,
    concrete,
    detach,
    epsilon,
    is_traced,
    kernel,
    on_device,
    real_vector,
    select,
    stack,
    to_host,
    whole_number,
)
from ssmjax.response.cautions import warn_of_load, warn_of_motion, warn_of_start
from ssmjax.response.failures import failure
from ssmjax.response.methods.equations import Motion, Phase, State
from ssmjax.response.methods.integration import Solver, prepared, require_solver
from ssmjax.response.methods.method import checked_tolerance
from ssmjax.response.methods.modal_equations import Model, as_reduced, is_stiff, loaded
from ssmjax.response.methods.poles import is_near_pole, may_have_pole
from ssmjax.system import Forcing, Load, require_forcing
from ssmjax.tables import Tabulated

# A vector this far above the forcing and the lowest mode, if lightly damped, follows statically.
_STATIC_RATIO = 1000
_ROUNDINGS = 4  # Of the last phase: a shorter step hardly advances it.


class Trajectory(Tabulated, eqx.Module):
    """The motion at the requested times, in physical coordinates.

    Attributes:
        converged: Whether the last time was reached. Times that were not have NaN.
    """

    times: Float[Array, " times"]
    displacement: Float[Array, "times n"]
    velocity: Float[Array, "times n"]
    converged: Bool[Array, ""]


class _Transient(Motion):
    """The motion under a load, where `z` holds its strength and the rate of the phase."""

    source: Load = eqx.field(kw_only=True)
    ratio: Float[Array, ""] = eqx.field(kw_only=True)  # Above this many rates, all is static.

    def functions(self, z: Vector, phase: Phase) -> Float[Array, " terms"]:
        return self.source.functions(phase / self.rate(z))


def _settled(motion: Motion, z: Vector, phase: Phase, state: State, follows: Array) -> State:
    """The state in which the vectors that follow statically do so already, or they would ring."""
    stiffness, _ = motion.linear_part(z)
    weights = jnp.where(follows, 1 / jnp.diagonal(stiffness), 0)

    def imbalance(q: Array, phase: Phase) -> Array:
        return weights * (motion.remainder(z, phase, jnp.stack([q, state[1]])) - stiffness @ q)

    def static(phase: Phase, q: Array) -> Array:
        def newton(q: Array, _: None) -> tuple[Array, None]:
            matrix = jnp.diag(~follows).astype(q.dtype) - jax.jacfwd(imbalance)(q, phase)
            return q + jnp.linalg.solve(matrix, imbalance(q, phase)), None

        return jax.lax.scan(newton, q, length=30)[0]

    return jnp.stack(jax.jvp(static, (phase, state[0]), (jnp.ones_like(phase), state[1])))


@kernel
def _integrate(
    motion: _Transient,
    z: Vector,
    times: Float[Array, " times"],
    start: Float[Array, "2 n"],
    shapes: tuple[Float[Array, "n m"], Float[Array, "n m"]],
    solver: Solver | None,
    tolerance: float,
    max_steps: int,
) -> Trajectory:
    rate, follows = motion.rate(z), motion.follows(z, motion.ratio)
    units = jnp.stack([jnp.ones_like(rate), rate])[:, None]
    state, phases = start @ shapes[1] / units, rate * times
    if motion.stiff:
        state = _settled(motion, z, phases[0], state, follows)
    term, stepper = prepared(motion, z, solver, follows, constant_step=False)
    if not isinstance(stepper, diffrax.AbstractAdaptiveSolver):
        stepper = diffrax.HalfSolver(stepper)
    # An absolute tolerance needs a size: the initial state's, or that of the linear response.
    linear = motion.gain(z) * motion.load / (1 + jnp.diagonal(motion.linear_part(z)[0]))[None, :]
    size = jnp.maximum(abs(state).max(), abs(linear).max())
    tolerance = max(tolerance, 30 * epsilon(state))
    absolute = detach(tolerance * jnp.where(size > 0, size / 100, 1))
    # Towards a pole the steps shrink without end, and would use up `max_steps` at one time.
    shortest = _ROUNDINGS * epsilon(state) * detach(abs(phases).max())
    dtmin = shortest if may_have_pole(motion) else None
    control = diffrax.PIDController(tolerance, absolute, dtmin=dtmin, dtmax=0.5, force_dtmin=False)
    # Ending a step at each time spares the stiff modes an interpolation.
    stops = jnp.append(phases, rate * jnp.asarray(motion.source.corners, times.dtype))
    solution = diffrax.diffeqsolve(
        term,
        stepper,
        t0=phases[0],
        t1=phases[-1],
        dt0=1e-3,
        y0=state,
        saveat=diffrax.SaveAt(ts=phases),
        stepsize_controller=diffrax.ClipStepSizeController(control, step_ts=stops),
        adjoint=diffrax.DirectAdjoint() if motion.live else diffrax.ForwardMode(),
        max_steps=max_steps,
        throw=False,
    )
    states = jnp.asarray(solution.ys)
    reached = jnp.isfinite(states).all(axis=(1, 2), keepdims=True)
    both = jnp.einsum("tpm,nm->tpn", jnp.where(reached, states, 0) * units[None], shapes[0])
    q, v = jnp.where(reached, both, failure((motion, z, times, start), np.True_)).swapaxes(0, 1)
    return Trajectory(times, q, v, reached.all())


def _rate(model: ReducedModel, load: Load | None, times: Float[Array, " times"]) -> Real:
    """The rate of the phase. Any would do, but the load's or the lowest keeps the state scaled."""
    if load is not None and load.period is not None:
        return 2 * np.pi / load.period
    lowest = jnp.where(model.frequencies > 0, model.frequencies, jnp.inf).min()
    return to_host(detach(jnp.where(jnp.isfinite(lowest), lowest, 1 / (times[-1] - times[0]))))


def _warn_if_moved(*live: Array) -> None:
    """From the displacement that was given, the one that was used, and `M shapes`."""
    given, used, duals = map(concrete, live)
    if given is None or used is None or duals is None:
        return
    size = np.linalg.norm(given @ duals)
    change = np.linalg.norm((used - given) @ duals) / (size or np.inf)
    if change > 1e-3:
        warn(
            f"The initial displacement was changed by {change:.1g} of its size: vectors over "
            f"{_STATIC_RATIO} times above the motion start from their static values, and do not "
            "ring. To resolve their ringing, pass an explicit `solver`."
        )


def simulate(
    model: Model,
    forcing: Load | None,
    times: RealLike,
    displacement: RealLike | None = None,
    velocity: RealLike | None = None,
    *,
    solver: Solver | None = None,
    tolerance: float = 1e-8,
    max_steps: int = 2**20,
) -> Trajectory:
    """Integrate a reduced model or a whole system from its state at the first of `times`.

    Args:
        forcing: One amplitude and frequency, or None for free motion.
        times: Increasing times at which the motion is wanted.
        displacement: The initial `q`, zero by default. A reduced model takes its part of it, and
            warns if that is not all.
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
    if forcing is not None:
        require_forcing(forcing, Load)
        if forcing.swept:
            raise InputError(f"The forcing's {forcing.swept} is a range. Pass one number.")
    rate, lowest = _rate(model, forcing, times), to_host(model.frequencies).min()
    source = Forcing(0.0, rate, np.zeros(size)) if forcing is None else forcing.traced(size, dtype)
    pace = select(rate > lowest, rate, lowest)
    ratio = on_device(_STATIC_RATIO * pace / rate, dtype)
    motion = loaded(_Transient, model, source, rate, 1, source=cast(source, dtype), ratio=ratio)
    motion = motion.but(stiff=solver is None and is_stiff(model, pace, ratio=_STATIC_RATIO))
    z = on_device(stack([source.strength, rate]), dtype)
    named = ("The displacement", displacement), ("The velocity", velocity)
    start = stack([np.zeros(size) if x is None else real_vector(x, key, size) for key, x in named])
    start, shapes = on_device(start, dtype), (model.shapes, model.mass_shapes)
    motion = motion.but(live=is_traced((motion, z, times, start)))
    limits = checked_tolerance(tolerance), whole_number(max_steps, "max_steps")
    found = _integrate(motion, z, times, start, shapes, solver, *limits)
    if (converged := concrete(found.converged)) is not None and not converged:
        missed = np.isnan(np.asarray(detach(found.displacement))).any(axis=1).argmax()
        pulled = ", by pull-in as the modulation's gap closes" * is_near_pole(motion, np.nan)
        warn(
            f"The integration stopped before time {detach(times)[missed]:.6g}, and the rest is "
            f"NaN. The motion may escape{pulled}; if it does not, raise `max_steps` from "
            f"{max_steps}."
        )
    if motion.stiff:
        _warn_if_moved(to_host(start)[0], to_host(found.displacement)[0], model.mass_shapes)
    warn_of_load(model, forcing)
    warn_of_start(model, start, rate)
    if not is_traced(result := detach((found.displacement, found.velocity, model.mass_shapes))):
        q, v, duals = to_host(result)
        warn_of_motion(model, q @ duals, v @ duals, rate, steady=False)
    return found
