"""A small model as plain matrices and tensors, for MATLAB, and what reading it back must know."""

from typing import BinaryIO

import numpy as np

from ssmjax.errors import InputError
from ssmjax.forces import Force, Polynomial, state_polynomial
from ssmjax.io.files import batch_error
from ssmjax.io.matrices.tensors import ORDERS
from ssmjax.io.variables import Variables, numbers
from ssmjax.modal import MAX_TENSOR_MODES, ReducedModel
from ssmjax.numerics import on_device
from ssmjax.system import System

# Marks a file whose rows are all DOFs, even where they look like supports, as a stiff mode's do.
MARK = "ssmjax_model"
# The struct of the terms with a velocity. Its fields have the names of the other tensors, so that a
# release that does not know it finds the file ambiguous, and does not leave the terms out.
_VELOCITY = "velocity"


def _tensors(force: Force, size: int) -> dict[str, np.ndarray | dict[str, np.ndarray]]:
    if (
        force.viscosity is not None
        and force.with_viscosity(None).is_cubic
        and 2 * size <= MAX_TENSOR_MODES
    ):
        force = state_polynomial(force, on_device(np.eye(size), force.viscosity.dtype))
    if not isinstance(force, Polynomial):
        raise InputError(
            "A file for MATLAB holds the force as quadratic and cubic tensors, and this one has "
            "none: it is a function that is not a cubic polynomial in q, or is on too many modes "
            f"(over {MAX_TENSOR_MODES}, or half of that with velocities). Give it as a "
            "`Polynomial`, or keep fewer modes."
        )
    plain, moving = {}, {}
    for name, order in ORDERS.items():
        tensor = np.array(getattr(force, name), float)
        block = (slice(size),) * order
        plain[name], tensor[block] = tensor[block].copy(), 0
        moving[name] = tensor
    return plain | ({_VELOCITY: moving} if force.uses_velocity else {})


def write_model(file: BinaryIO, model: System | ReducedModel) -> None:
    """`M x'' + C x' + K x + quadratic(x, x) + cubic(x, x, x) = f(t) load`, with `q = shapes x`."""
    import scipy.io

    if (model.mass if isinstance(model, System) else model.stiffness).ndim > 2:
        raise batch_error()
    identity, size = np.eye(min(model.size, MAX_TENSOR_MODES)), model.size
    if isinstance(model, ReducedModel):
        force, shapes = model.force, np.asarray(model.shapes)
        parts = {"M": identity, "C": model.damping, "K": model.stiffness}
        parts |= {"mass_shapes": model.mass_shapes}
    elif size > MAX_TENSOR_MODES:
        raise InputError(
            f"The system has {size} DOFs, and a file for MATLAB holds full tensors on at most "
            f"{MAX_TENSOR_MODES}. Save a reduced model, from `reduce` or `project`."
        )
    else:
        M, K, shapes = model.M, model.K, identity
        force = model.force.project(on_device(identity, M.dtype), MAX_TENSOR_MODES)
        parts = {"M": M.dense(), "C": model.C.matrix(M, K).dense(), "K": K.dense()}
        parts |= {} if model.equilibrium is None else {"equilibrium": model.equilibrium}
    load = np.zeros((0, 0)) if model.load is None else shapes.T @ np.asarray(model.load)
    parts |= {"load": load, "shapes": shapes, MARK: np.ones(())}
    arrays = {name: np.asarray(part, float) for name, part in parts.items()}
    scipy.io.savemat(file, arrays | _tensors(force, size), oned_as="column", do_compression=True)


def force_with_velocities(variables: Variables) -> Polynomial | None:
    """The whole force of a file of ours, if it has terms with a velocity."""
    if not any(name.startswith(f"{_VELOCITY}.") for name in variables):
        return None
    tensors = {}
    for name, order in ORDERS.items():
        names = name, f"{_VELOCITY}.{name}"
        plain, whole = (numbers(variables, n) if n in variables else np.zeros(0) for n in names)
        size = plain.shape[0]
        if whole.shape != (size, *[2 * size] * (order - 1)) or plain.size != size**order:
            raise InputError(
                f"{' and '.join(names)} are missing or do not fit each other. Save the model again."
            )
        tensors[name] = np.array(whole)
        tensors[name][(slice(size),) * order] += plain.reshape((size,) * order)
    return Polynomial(**tensors)
