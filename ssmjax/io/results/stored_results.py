"""What is stored of each result but a branch.

These names are the saved format. Add a field only as optional, and never rename or drop one.
"""

from typing import Any

import numpy as np

from ssmjax.errors import InputError
from ssmjax.forces import Polynomial
from ssmjax.io.results.record import Arrays, Record, nested, pack
from ssmjax.manifold import Curvature
from ssmjax.modal import MAX_TENSOR_MODES, ReducedModel
from ssmjax.reduction import Change, Reduction
from ssmjax.response import Orbit
from ssmjax.selection import Round, Selection

CURVATURE = {
    "directional": "real slaves",
    "total": "real",
    "slaves": "ints slaves",
    "slave_frequencies": "real slaves",
    "converged": "bool slaves?",
    "first_ritz": "int?",
}
ROUND = {"masters": "ints masters", "added": "ints added", "reason": "text"}
SELECTION = {
    "modes": "ints m",
    "initial": "ints initial",
    "message": "text",
    "frequencies": "real k",
    "shapes": "real n m?",
    "converged": "bool m?",
}
MODEL = {
    "modes": "ints m",
    "frequencies": "real m",
    "shapes": "real n m",
    "mass_shapes": "real n m",
    "stiffness": "real m m",
    "damping": "real m m",
    "load": "real n?",
    "proportional": "flag",
}
REDUCTION = {
    "error_estimate": "real",
    "accuracy": "float",
    "accurate": "flag",
    "message": "text",
    "stress_error": "float?",
}
CHANGE = {
    "added": "ints added",
    "dropped": "ints dropped",
    "reason": "text",
    "size": "int",
    "error_estimate": "float?",
}
TENSORS = {"quadratic": "real m m m", "cubic": "real m m m m"}
ORBIT = {
    "frequency": "real",
    "amplitude": "real",
    "rms": "real",
    "stable": "bool",
    "converged": "bool",
    "error_estimate": "real",
    "cycles": "int",
    "coefficients": "real terms m",
    "shapes": "real n m",
    "mass_shapes": "real n m",
    "monodromy": "real state state",
}


def pack_curvature(curvature: Curvature) -> Arrays:
    return pack(curvature, CURVATURE)


def unpack_curvature(record: Record) -> Curvature:
    return Curvature(**record.unpack(CURVATURE))


def pack_selection(selection: Selection) -> Arrays:
    arrays = pack(selection, SELECTION) | {"round_count": np.array(len(selection.rounds))}
    for place, step in enumerate(selection.rounds):
        arrays |= nested(f"rounds/{place}", pack(step, ROUND))
        if step.curvature is not None:
            arrays |= nested(f"rounds/{place}/curvature", pack_curvature(step.curvature))
    return arrays


def unpack_selection(record: Record) -> Selection:
    rounds = []
    for place in range(record.get("round_count", "int")):
        step = record.within(f"rounds/{place}")
        found = step.within("curvature")
        curvature = unpack_curvature(found) if found.variables else None
        rounds.append(Round(curvature=curvature, **step.unpack(ROUND)))
    return Selection(rounds=tuple(rounds), **record.unpack(SELECTION))


def pack_model(model: ReducedModel) -> Arrays:
    if not isinstance(model.force, Polynomial):
        raise InputError(
            "This model evaluates its force through the full system, as it is a Python function or "
            f"has over {MAX_TENSOR_MODES} modes, and a file cannot hold that. Save the selection "
            "or the `.modes`, and `project` again later; or give the force as a `Polynomial`."
        )
    return pack(model, MODEL) | pack(model.force, TENSORS, "force/")


def _model_fields(record: Record) -> dict[str, Any]:
    return record.unpack(MODEL) | {"force": Polynomial(**record.unpack(TENSORS, "force/"))}


def unpack_model(record: Record) -> ReducedModel:
    return ReducedModel(**_model_fields(record))


def pack_reduction(reduction: Reduction) -> Arrays:
    arrays = pack_model(reduction) | pack(reduction, REDUCTION)
    for place, change in enumerate(reduction.changes):
        arrays |= nested(f"changes/{place}", pack(change, CHANGE))
    return arrays | {"change_count": np.array(len(reduction.changes))}


def unpack_reduction(record: Record) -> Reduction:
    places = range(record.get("change_count", "int"))
    changes = tuple(Change(**record.within(f"changes/{place}").unpack(CHANGE)) for place in places)
    return Reduction(**_model_fields(record), **record.unpack(REDUCTION), changes=changes)


def pack_orbit(orbit: Orbit) -> Arrays:
    return pack(orbit, ORBIT)


def unpack_orbit(record: Record) -> Orbit:
    return Orbit(**record.unpack(ORBIT))
