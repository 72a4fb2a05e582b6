"""From a model and a load to the equations that the methods solve."""

import dataclasses
from typing import Any, TypeVar

import numpy as np

from ssmjax.errors import InputError
from ssmjax.modal import ReducedModel, Spanning, basis_for, project_onto
from ssmjax.numerics import Real, cast, concrete, detach, epsilon, on_device, select, to_host
from ssmjax.response.methods.equations import STATIC_RATIO, Equations, Motion
from ssmjax.response.methods.fourier import stretch
from ssmjax.response.methods.packed import PackedPolynomial
from ssmjax.system import Forcing, Load, ModalLoad, System

# Up to this size a whole system's reduced tensors are cheaper to evaluate than its own force.
_WHOLE_TENSOR_MODES = 16
_STIFF_RATIO = 100

Model = System | ReducedModel
T = TypeVar("T", bound=Motion)


def as_reduced(model: Model) -> ReducedModel:
    """A whole system is the reduced model that keeps every mode."""
    if isinstance(model, ReducedModel):
        return model
    if isinstance(model, Spanning):
        raise InputError(
            "A normal form has no forcing, and its series holds at small amplitudes only. Project "
            "it first: pass the reduced model from `project(system, form)`."
        )
    if not isinstance(model, System):
        raise InputError(
            f"The model is a {type(model).__name__}. Pass a System, or the reduced model from "
            "`project(system, modes)`."
        )
    modes = tuple(range(model.size))
    return project_onto(model, basis_for(model, None), modes, _WHOLE_TENSOR_MODES)


def require_supported(model: ReducedModel) -> None:
    frequencies = concrete(model.frequencies)
    if frequencies is not None and (frequencies == 0).any():
        rigid = [model.modes[place] for place in np.flatnonzero(frequencies == 0)]
        raise InputError(
            f"Mode indices {rigid} are rigid-body modes. Nothing holds them in place, so there is "
            "no one periodic response. Support the structure, or `project` it on its elastic modes."
        )


def is_stiff(
    model: ReducedModel, frequency: Real, damped: bool = True, ratio: float = _STIFF_RATIO
) -> bool:
    """Whether a vector far above this frequency rings for longer than a period of it.

    With a viscous stress none rings, but the force's own slopes are as stiff as that vector.
    """
    natural, damping, known = map(concrete, (model.frequencies, model.damping, frequency))
    if natural is None or damping is None or known is None:
        return model.subspace.has_ritz  # Vectors that are no modes usually do.
    if model.force.viscosity is not None:
        return bool(np.any(natural > STATIC_RATIO * known))
    return bool(np.any((natural > ratio * known) & (damped * damping.diagonal() < known)))


def _is_rough(model: ReducedModel) -> bool:
    """Smoothed friction is smooth, but so steep at rest that it overdamps a mode."""
    natural, damping = concrete(model.frequencies), concrete(model.damping)
    if natural is None or damping is None or not model.force.moved_viscous_slope:
        return not model.force.is_smooth
    return not model.force.is_smooth or bool(np.any(damping.diagonal() > 4 * natural))


def _motion(kind: type[T], model: ReducedModel, load: ModalLoad, size: Real, **fields: Any) -> T:
    """The model's equations of this kind. `size` is a typical displacement."""
    force, dtype, blur = model.force, model.stiffness.dtype, None
    if not force.is_smooth:
        width = max(1e-5, epsilon(model.stiffness) ** 0.45) * force.has_jumps
        blur = on_device(width * select(size > 0, detach(size), 1e-4), dtype)
    force = force if force.tensors is None else PackedPolynomial.of(*force.tensors)
    fields = {"damping": model.damping, "proportional": model.proportional, **fields}
    fields["load"], fields["waveform"] = cast((load.shapes, load.waveform), dtype)
    fields["rough"] = _is_rough(model) or not (load.modulation is None or load.modulation.is_smooth)
    return kind(model.stiffness, force=force, modulation=load.modulation, blur=blur, **fields)


def loaded(kind: type[T], model: ReducedModel, load: Load, rate: Real, span: int, **more: Any) -> T:
    """The model's equations under a load of about this frequency, over `span` of its periods."""
    shapes, modulation, waveform = load.project(model.shapes, model.load)
    # The linear response, away from resonance.
    known, natural, rate = to_host(detach((shapes, model.frequencies, rate)))
    size = abs(detach(load).strength) * (abs(known) / (natural**2 + rate**2)[None]).max()
    waveform = None if waveform is None else stretch(waveform[:, None], span)[:, 0]
    stretched = ModalLoad(stretch(shapes, span), modulation, waveform)
    return _motion(kind, model, stretched, size, **more)


def forced_equations(model: ReducedModel, forcing: Forcing, cycles: int = 1) -> Equations:
    """The periodic problem whose orbits last for this many periods of the forcing."""
    rate = detach(forcing).highest_frequency
    power, stiff = on_device(forcing.power, model.stiffness.dtype), is_stiff(model, rate)
    return loaded(Equations, model, forcing, rate, cycles, power=power, cycles=cycles, stiff=stiff)


def free_equations(model: ReducedModel, frequency: Real, size: Real) -> Equations:
    """The undamped oscillations near this frequency, up to this size."""
    require_supported(model)
    model = dataclasses.replace(model, force=model.force.with_viscosity(None))
    damping, dtype = to_host(model.damping), model.stiffness.dtype
    gyroscopic, known = (damping - damping.T) / 2, concrete(damping)
    plain = model.proportional or (
        known is not None and abs(known - known.T).max() <= epsilon(known) ** 0.6 * abs(known).max()
    )
    return _motion(
        Equations,
        model,
        ModalLoad(np.zeros((3, model.size))),
        size,
        damping=on_device(np.zeros(damping.shape) if plain else gyroscopic, dtype),
        power=on_device(0, dtype),
        proportional=bool(plain),
        free=True,
        stiff=is_stiff(model, frequency, damped=False),
    )
