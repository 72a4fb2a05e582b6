"""From a model and a forcing to the equations that the methods solve."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ssmjax.errors import InputError
from ssmjax.forces import Polynomial
from ssmjax.modal import ReducedModel, basis_for, project_onto
from ssmjax.numerics import array_module, concrete, detach, epsilon, on_device, to_host
from ssmjax.response.methods.equations import Equations
from ssmjax.response.methods.fourier import stretch
from ssmjax.response.methods.packed import pack
from ssmjax.system import Forcing, System, modal_load, modal_modulation

# Up to this size a whole system's reduced tensors are cheaper to evaluate than its own force.
_WHOLE_TENSOR_MODES = 16
_STIFF_RATIO = 100


def as_reduced(model: Any) -> ReducedModel:
    """A whole system is the reduced model that keeps every mode."""
    if isinstance(model, ReducedModel):
        return model
    if not isinstance(model, System):
        raise InputError(
            f"The model is a {type(model).__name__}. Pass a System, or the reduced model from "
            "`project(system, modes)`."
        )
    return project_onto(
        model, basis_for(model, None), tuple(range(model.size)), _WHOLE_TENSOR_MODES
    )


def require_supported(model: ReducedModel) -> None:
    frequencies = concrete(model.frequencies)
    if frequencies is not None and (frequencies == 0).any():
        rigid = [model.modes[place] for place in np.flatnonzero(frequencies == 0)]
        raise InputError(
            f"Mode indices {rigid} are rigid-body modes. Nothing holds them in place, so there is "
            "no one periodic response. Support the structure, or `project` it on its elastic modes."
        )


def is_stiff(
    model: ReducedModel, frequency: Any, damped: bool = True, ratio: float = _STIFF_RATIO
) -> bool:
    """Whether a vector far above this frequency rings for longer than a period of it."""
    natural, damping, frequency = map(concrete, (model.frequencies, model.damping, frequency))
    if natural is None or damping is None or frequency is None:
        return max(model.modes) >= len(model.shapes)  # Vectors that are no modes usually are.
    return bool(np.any((natural > ratio * frequency) & (damped * damping.diagonal() < frequency)))


def _is_rough(model: ReducedModel) -> bool:
    """Smoothed friction is smooth, but so steep at rest that it overdamps a mode."""
    if not model.force.is_smooth:
        return True
    force: Any = model.force
    while force is not None and getattr(force, "damping", None) is None:
        force = getattr(force, "force", None)
    if force is None:  # No slope by the velocity was moved into the damping.
        return False
    natural, damping = concrete(model.frequencies), concrete(model.damping)
    return (
        natural is not None
        and damping is not None
        and bool(np.any(damping.diagonal() > 4 * natural))
    )


def _with_force(model: ReducedModel, size: Any, **fields: Any) -> Equations:
    """`size` is a typical displacement."""
    force: Any = model.force
    dtype, blur = model.stiffness.dtype, None
    if not force.is_smooth:
        size = detach(size)
        width = max(1e-5, epsilon(model.stiffness) ** 0.45) * force.has_jumps
        blur = on_device(width * array_module(size).where(size > 0, size, 1e-4), dtype)
    if isinstance(force, Polynomial):
        force = pack(force.quadratic, force.cubic)
    return Equations(
        stiffness=model.stiffness, force=force, blur=blur, rough=_is_rough(model), **fields
    )


def _largest(value: Any) -> Float[Any, ""]:
    """Of a number or a range."""
    ends = jax.tree.leaves(to_host(detach(value)))
    return abs(array_module(*ends).stack(ends)).max()


def forced_equations(model: ReducedModel, forcing: Forcing, cycles: int = 1) -> Equations:
    dtype = model.stiffness.dtype
    load = stretch(modal_load(forcing, model.shapes, model.load), cycles)
    modulation, waveform = modal_modulation(forcing, model.shapes), None
    if modulation is not None:
        waveform = stretch(to_host(forcing.waveform.coefficients)[:, None], cycles)[:, 0]
        modulation, waveform = on_device(modulation, dtype), on_device(waveform, dtype)

    amplitude, frequency = _largest(forcing.amplitude), _largest(forcing.frequency)
    power, known, natural = (to_host(detach(x)) for x in (forcing.power, load, model.frequencies))
    size = amplitude * frequency**power * (abs(known) / (natural**2 + frequency**2)[None]).max()
    return _with_force(
        model,
        size,
        damping=model.damping,
        load=on_device(load),
        power=on_device(forcing.power, dtype),
        modulation=modulation,
        waveform=waveform,
        proportional=model.proportional,
        cycles=cycles,
        stiff=is_stiff(model, frequency),
    )


def free_equations(model: ReducedModel, frequency: Any, size: Float[Any, ""]) -> Equations:
    """The undamped oscillations near this frequency, up to this size."""
    damping, dtype = to_host(model.damping), model.stiffness.dtype
    gyroscopic, known = (damping - damping.T) / 2, concrete(damping)
    plain = model.proportional or (
        known is not None and abs(known - known.T).max() <= epsilon(known) ** 0.6 * abs(known).max()
    )
    return _with_force(
        model,
        size,
        damping=on_device(np.zeros(damping.shape) if plain else gyroscopic, dtype),
        load=on_device(np.zeros((3, model.size)), dtype),
        power=on_device(0, dtype),
        modulation=None,
        waveform=None,
        proportional=bool(plain),
        free=True,
        stiff=is_stiff(model, frequency, damped=False),
    )
