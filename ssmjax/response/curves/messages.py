"""How a continuation ended, and what it searched, in words."""

import numpy as np
from jaxtyping import Float

from ssmjax.continuation import Status
from ssmjax.numerics import FLOAT64_REMEDY, AnyArray, Whole
from ssmjax.response.methods.equations import COORDINATES, RMS, Equations
from ssmjax.response.methods.method import Method
from ssmjax.response.methods.poles import is_near_pole

_STICKING = (
    " If a friction force sticks, use `Shooting()`, or smooth it: write `tanh(v / small)` for "
    "`sign(v)`, with `small` about a hundredth of the largest velocity."
)
_PULL_IN = (
    "The curve ends at pull-in: the modulation grows without bound as its gap closes, and "
    "overcomes the stiffness. That happens where the stable orbits end, and the unstable ones were "
    "followed on to {}. Lower the amplitude, or narrow the range."
)
_PULLED_IN = (
    "No orbit was reached at an end of the range, which may lie beyond pull-in: the modulation "
    "grows without bound as its gap closes. Lower the amplitude, or sweep it from zero to find "
    "where the stable orbits end."
)


def explain(status: Whole, equations: Equations, method: Method, swept: int, z: AnyArray) -> str:
    """Why a continuation ended, where `z` is the last point that it reached."""
    where = f"{COORDINATES[swept]} {float(np.asarray(z)[swept]):.6g}"
    lost = status in (Status.NO_START, Status.STALLED, Status.ESCAPED, Status.UNRESOLVED)
    pulled = lost and is_near_pole(equations, np.asarray(z)[RMS] or np.nan)
    if pulled and status != Status.UNRESOLVED:
        return _PULLED_IN if status == Status.NO_START else _PULL_IN.format(where)
    hints = _STICKING * (equations.rough and equations.force.uses_velocity)
    hints += " It may be close to pull-in, where the modulation's gap closes." * pulled
    hints += f" {FLOAT64_REMEDY}" * (z.dtype == np.float32)
    return {
        Status.SKIPPED: "The branch covers the whole range.",
        Status.ENDED: "The branch covers the whole range.",
        Status.CLOSED: "The branch is a closed loop.",
        Status.STRAYED: (
            f"The branch covers the whole range. Outside it the curve was lost at {where}, so a "
            "part that comes back from there would be missing."
        ),
        Status.NO_START: (
            "The first orbit did not converge. An undamped mode in resonance with a multiple of "
            "the frequency has this effect, and so does a poor start or a model that holds NaN: "
            f"add damping, or start elsewhere.{hints}"
        ),
        Status.STALLED: (
            f"Continuation stalled at {where}: no step converged, however short. The response "
            "may escape there, or the force may be undefined. Narrow the range, add damping, or "
            f"try the other method.{hints}"
        ),
        Status.ESCAPED: (
            f"One part of the curve was ended at {where}, where the response escapes: its orbits "
            "pass so close to an unstable equilibrium that they multiply a disturbance over a "
            "thousand times in each period. Lower the amplitude, or narrow the range."
        ),
        Status.TOO_LONG: (
            f"Continuation ran out of points at {where}. The response may grow without bound: "
            "add damping or narrow the range. If the branch is just long, raise `max_points`."
        ),
        Status.UNRESOLVED: (
            f"The orbits beyond {where} could not be resolved. {method.remedy}{hints}"
        ),
        Status.INTERRUPTED: f"Continuation was interrupted at {where}.",
        Status.CROWDED: (
            "Some bifurcations are missing: they could not be located, or under `jit` or `vmap` "
            "there were more than fit. Lower `max_step`, or run outside them."
        ),
    }[np.int32(status)]


def searched(
    swept: int, ends: Float[np.ndarray, "2"], extent: Float[np.ndarray, "2"], backbones: int
) -> str:
    """What was and was not looked at. A negative number of backbones means none was asked for."""
    text = ""
    if extent[0] < ends.min() or extent[1] > ends.max():
        text = f"{COORDINATES[swept]} {extent[0]:.4g} to {extent[1]:.4g}"
        text = f" For parts that come back, it was followed from {text}."
    if backbones < 0:
        return f"{text} Isolated loops were not sought: `isolas=True` does that."
    return (
        f"{text} Isolated loops were sought along {backbones} backbone{'s' * (backbones != 1)}, "
        "but not at sub- or superharmonic resonances."
    )


def passed(sizes: Float[np.ndarray, " crossings"]) -> str:
    """For a backbone, given the rms of each internal resonance that it went past."""
    if not len(sizes):
        return ""
    return (
        f" It goes on past a narrow internal resonance near rms "
        f"{', '.join(f'{size:.3g}' for size in sizes)}. A lower `max_step` may follow it."
    )
