"""What is stored of a branch: its points, and the equations that give the orbits between them.

These names are the saved format. Add a field only as optional, and never rename or drop one.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ssmjax.continuation import Event, Point, Status
from ssmjax.errors import InputError
from ssmjax.forces import Force, ProjectedForce
from ssmjax.io.results.record import Arrays, Record, damaged, pack
from ssmjax.io.results.stored_results import pack_force, unpack_force
from ssmjax.modal import MAX_TENSOR_MODES, ReducedModel
from ssmjax.numerics import Whole, epsilon, kernel, on_device, probe
from ssmjax.response import (
    FREQUENCY,
    PERIOD_DOUBLING,
    RMS,
    TORUS,
    UNKNOWNS,
    Branch,
    Equations,
    HarmonicBalance,
    Method,
    PackedPolynomial,
    Problem,
    Shooting,
    event_names,
    has_constant_part,
)
from ssmjax.system import Forcing, LinearModulation, System, require_forcing

POINTS = {
    "z": "real points z",
    "tangent": "real points z",
    "steps": "count points",
    "error": "real points",
    "unstable": "count points",
    "orientation": "real points",
    "signal": "real points",
}
# The points' fields under their stored names.
_STORED_POINTS = {{"signal": "flip"}.get(name, name): kind for name, kind in POINTS.items()}
COURSE = {
    "ends": "real 2",
    "last": "real 3",
    "piece": "count points",
    "events": "texts points",
    "status": "text",
    "extent": "real 2?",
    "backbones": "count?",
    "resonances": "real resonances?",
}
PROBLEM = {
    "held": "int",
    "swept": "int",
    "held_value": "real",
    "shapes": "real n m",
    "mass_shapes": "real n m",
    "has_constant_load": "flag?",
}
EQUATIONS = {
    "stiffness": "real m m",
    "damping": "real m m",
    "load": "real terms m",
    "proportional": "flag",
    "cycles": "int",
    "free": "flag",
    "power": "real?",
    "waveform": "real terms?",
    "blur": "real?",
    "stiff": "flag?",
    "rough": "flag?",
}
SHOOTING = {"steps": "int?", "tolerance": "float", "max_steps": "int"}
HARMONIC_BALANCE = {
    "harmonics": "int?",
    "tolerance": "float",
    "max_harmonics": "int",
    "traced_harmonics": "int",
    "max_steps": "int",
}
MATRIX = {"modulation": "real m m?"}
# In place of a force that cannot be stored, one value of it, to know it again by.
SAMPLE = {"state": "real 2 m", "value": "real m", "uses_velocity": "flag"}

# The stored words stay as they are, whatever becomes of the codes.
EVENTS = {
    "": Event.NONE,
    "fold": Event.FOLD,
    "period_doubling": PERIOD_DOUBLING,
    "torus": TORUS,
    "branch_point": Event.BRANCH_POINT,
}
STATUSES = {
    "ended": Status.ENDED,
    "closed": Status.CLOSED,
    "no_start": Status.NO_START,
    "stalled": Status.STALLED,
    "too_long": Status.TOO_LONG,
    "unresolved": Status.UNRESOLVED,
    "interrupted": Status.INTERRUPTED,
    "crowded": Status.CROWDED,
    "strayed": Status.STRAYED,
    "escaped": Status.ESCAPED,
}


class AbsentForce(Force):
    """Stands for the Python function of a branch that was loaded without its model."""

    state: Float[Array, "2 m"]
    value: Float[Array, " m"]
    has_velocity: bool = eqx.field(static=True)

    def __call__(self, q: Float[Array, " m"], v: Float[Array, " m"]) -> Float[Array, " m"]:
        raise InputError(
            "This branch was saved without its force, which was a Python function, held velocities "
            f"or had over {MAX_TENSOR_MODES} modes. Its arrays and bifurcations are all here, but "
            "an orbit needs the force: use `io.load(path, model=...)` with the same system or "
            "reduced model."
        )

    @property
    def uses_velocity(self) -> bool:
        return self.has_velocity


class AbsentModulation(AbsentForce):
    """Likewise for a modulation, when the branch was loaded without its forcing."""

    is_traceable = False

    def __call__(self, q: Float[Array, " m"], v: Float[Array, " m"]) -> Float[Array, " m"]:
        raise InputError(
            "This branch was saved without its modulation, which was a Python function. Its arrays "
            "and bifurcations are all here, but an orbit needs the function: use "
            "`io.load(path, forcing=...)` with the same forcing."
        )


def _words(codes: Array, names: Mapping[str, Whole]) -> list[str]:
    words = {int(code): word for word, code in names.items()}
    return [words[code] for code in np.ravel(codes).tolist()]


def _codes(words: Sequence[str], names: Mapping[str, Whole]) -> Array:
    if unknown := set(words) - names.keys():
        raise damaged(f"{min(unknown)[:40]!r} is no word of this format")
    return on_device(np.array([names[word] for word in words], np.int32))


@kernel
def _value(force: Force, state: Float[Array, "2 m"]) -> Float[Array, " m"]:
    return force(state[0], state[1])


def _sample(force: Force, size: int, z: np.ndarray) -> dict[str, Array | bool]:
    if isinstance(force, AbsentForce):
        return {"state": force.state, "value": force.value, "uses_velocity": force.has_velocity}
    # A state of the largest orbit's size, at which every term of the force has its say.
    rms, frequency = z[z[:, RMS].argmax(), [RMS, FREQUENCY]] if len(z) else (0, 0)
    directions = np.asarray(probe(2 * size, z.dtype)).reshape(2, size)
    state = jnp.asarray(directions * [[rms], [rms * frequency]] / size**0.5, z.dtype)
    return {"state": state, "value": _value(force, state), "uses_velocity": force.uses_velocity}


def _agrees(force: Force, state: Float[Array, "2 m"], value: Float[Array, " m"]) -> bool:
    tolerance = epsilon(value) ** 0.4 * np.abs(np.nan_to_num(value)).max()
    return np.allclose(_value(force, state), value, rtol=0, atol=tolerance, equal_nan=True)


def _pack_force(equations: Equations, z: np.ndarray) -> Arrays:
    force, size = equations.force, equations.size
    if isinstance(force, ProjectedForce) and force.force.with_viscosity(None).is_cubic:
        force = force.force.project(force.shapes, MAX_TENSOR_MODES)
    return pack_force(force) or pack(_sample(equations.force, size, z), SAMPLE, "force_sample/")


def _unpack_force(
    record: Record, shapes: Float[Array, "n m"], model: System | ReducedModel | None
) -> Force:
    if not record.within("force_sample").variables:
        return unpack_force(record, PackedPolynomial.of)
    state, value, uses_velocity = record.unpack(SAMPLE, "force_sample/").values()
    if model is None:
        return AbsentForce(state, value, uses_velocity)
    force: Force | None = None
    if isinstance(model, System) and model.size == len(shapes) and model.force.is_traceable:
        force = ProjectedForce(model.force, shapes)
    elif isinstance(model, ReducedModel) and model.shapes.shape == shapes.shape:
        force = model.force
    if force is not None and _agrees(force, state, value):
        return force
    raise InputError(
        "`model=` does not have the force that this branch was computed with. Pass the same "
        "system, or the same reduced model."
    )


def _pack_modulation(equations: Equations, z: np.ndarray) -> Arrays:
    modulation = equations.modulation
    if isinstance(modulation, LinearModulation):
        return pack({"modulation": modulation.matrix}, MATRIX, "equations/")
    if modulation is None:
        return {}
    return pack(_sample(modulation, equations.size, z), SAMPLE, "modulation_sample/")


def _unpack_modulation(
    record: Record, shapes: Float[Array, "n m"], forcing: Forcing | None
) -> Force | None:
    if not record.within("modulation_sample").variables:
        (matrix,) = record.unpack(MATRIX, "equations/").values()
        return None if matrix is None else LinearModulation(matrix)
    state, value, _ = record.unpack(SAMPLE, "modulation_sample/").values()
    if forcing is None:
        return AbsentModulation(state, value, has_velocity=False)
    require_forcing(forcing)
    found = forcing.modulation_on(len(shapes), shapes.dtype)
    if found is None or not _agrees(modulation := found.change.project(shapes, 0), state, value):
        raise InputError(
            "`forcing=` does not have the modulation that this branch was computed with. Pass the "
            "same forcing."
        )
    return modulation


def _pack_method(method: Method) -> Arrays:
    if isinstance(method, HarmonicBalance):
        return pack(method, HARMONIC_BALANCE, "harmonic_balance/")
    if not isinstance(method, Shooting):
        raise InputError(
            f"A branch found by {type(method).__name__} cannot be saved. Export it as CSV."
        )
    solver = "" if method.solver is None else type(method.solver).__name__
    return pack(method, SHOOTING, "shooting/") | {"shooting/solver": np.array(solver)}


def _unpack_method(record: Record) -> Method:
    if record.within("harmonic_balance").variables:
        return HarmonicBalance(**record.unpack(HARMONIC_BALANCE, "harmonic_balance/"))
    # Any solver finds the same orbits, so one that diffrax cannot rebuild gives way to ours.
    kind: Any = getattr(diffrax, record.get("shooting/solver", "text"), None)
    try:
        solver = kind() if issubclass(kind, diffrax.AbstractSolver) else None
    except TypeError:
        solver = None
    return Shooting(solver=solver, **record.unpack(SHOOTING, "shooting/"))


def pack_branch(branch: Branch) -> Arrays:
    """The padding that a branch from `jit` has is left out."""
    branch._require_single()
    problem, real = branch._problem, np.asarray(branch.mask)
    columns = (np.asarray(getattr(branch._points, name))[real] for name in POINTS)
    points = dict(zip(_STORED_POINTS, columns, strict=True))
    course = {
        "ends": branch._ends,
        "last": branch._last,
        "extent": branch._extent,
        "backbones": branch._backbones,
        "resonances": branch._resonances,
        "piece": np.asarray(branch.piece)[real],
        "events": event_names(branch),
        "status": _words(branch._status, STATUSES)[0],
    }
    return (
        pack(points, _STORED_POINTS, "points/")
        | pack(course, COURSE)
        | pack(problem, PROBLEM)
        | pack(problem.equations, EQUATIONS, "equations/")
        | _pack_method(problem.method)
        | _pack_force(problem.equations, points["z"])
        | _pack_modulation(problem.equations, points["z"])
    )


def unpack_branch(
    record: Record, model: System | ReducedModel | None = None, forcing: Forcing | None = None
) -> Branch:
    columns, course = record.unpack(_STORED_POINTS, "points/").values(), record.unpack(COURSE)
    problem, equations = record.unpack(PROBLEM), record.unpack(EQUATIONS, "equations/")
    if not (0 <= problem["swept"] < UNKNOWNS and 0 <= problem["held"] < record.lengths["z"]):
        raise damaged("its swept or held coordinate is out of range")
    force = _unpack_force(record, problem["shapes"], model)
    equations["modulation"] = _unpack_modulation(record, problem["shapes"], forcing)
    # What version 1 lacks. It never followed a curve outside its range.
    dtype = equations["stiffness"].dtype
    absent = {
        "power": on_device(0, dtype),
        "stiff": False,
        "rough": False,
        "has_constant_load": has_constant_part(equations["load"]),
        "extent": on_device(np.sort(course["ends"])),
        "backbones": on_device(-1, np.int32),
        "resonances": on_device([], dtype),
    }
    for fields in (equations, problem, course):
        fields.update({key: absent[key] for key in absent.keys() & fields if fields[key] is None})
    return Branch(
        _problem=Problem(Equations(force=force, **equations), _unpack_method(record), **problem),
        _ends=course["ends"],
        _points=Point(**dict(zip(POINTS, columns, strict=True))),
        _events=_codes(course["events"], EVENTS),
        _status=_codes([course["status"]], STATUSES)[0],
        _last=course["last"],
        piece=course["piece"],
        _extent=course["extent"],
        _backbones=course["backbones"],
        _resonances=course["resonances"],
    )
