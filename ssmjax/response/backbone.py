"""The free, undamped oscillations that grow out of a mode."""

import numpy as np

from ssmjax.errors import InputError
from ssmjax.numerics import (
    ScalarLike,
    concrete,
    detach,
    epsilon,
    flow_for,
    full_precision,
    on_device,
    real_scalar,
    require_positive,
    stack,
    to_host,
    whole_number,
)
from ssmjax.response.branch import Branch
from ssmjax.response.curves.assembly import assemble, point_limit
from ssmjax.response.curves.coverage import walking
from ssmjax.response.curves.orbit_curve import OrbitCurve
from ssmjax.response.curves.problem import Problem
from ssmjax.response.curves.starts import from_mode, linear_modes
from ssmjax.response.methods.equations import RMS
from ssmjax.response.methods.harmonic_balance import HarmonicBalance
from ssmjax.response.methods.method import Method, require_method
from ssmjax.response.methods.modal_equations import Model, as_reduced, free_equations


@full_precision
def backbone(
    model: Model,
    mode: int,
    max_rms: ScalarLike,
    method: Method = HarmonicBalance(),
    *,
    max_step: float = 0.07,
    max_points: int | None = None,
    progress: bool | None = None,
) -> Branch:
    """The nonlinear normal mode that grows out of the system's mode with this index.

    Damping is left out, in the matrix and in the force, but their gyroscopic parts stay. The branch
    runs from almost zero until it first reaches `max_rms`, and its `orbits_at` takes an rms. It
    goes on past a narrow internal resonance, and its `message` says so. It has stability, but lists
    no bifurcations. The other arguments are those of `forced_response`.

    >>> import ssmjax as sj
    >>> duffing = sj.System([[1.0]], [[1.0]], force=lambda q, v: q**3)
    >>> print(f"{backbone(duffing, 0, 0.5).frequency[-1]:.3f}")
    1.174
    """
    require_method(method)
    model, mode = as_reduced(model), whole_number(mode, "mode", 0)
    if mode not in model.modes:
        raise InputError(
            f"Mode index {mode} is out of range: the model has the indices {list(model.modes)}. "
            "Choose one of them, or project on a set that includes it."
        )
    place, dtype = model.modes.index(mode), model.stiffness.dtype
    top = to_host(on_device(real_scalar(max_rms, "max_rms"), dtype))
    require_positive(top, "max_rms")
    ends = on_device(stack([epsilon(top) ** 0.4 * top, top]), dtype)
    equations = free_equations(model, to_host(model.frequencies)[place], top)
    method.require_suited(equations)
    curve = OrbitCurve(detach(equations), method, flow_for(equations, ends))
    flow, bounds = curve.flow, curve.flow.arrays(ends)

    frequencies, shapes = linear_modes(flow, equations)
    known = concrete(frequencies)
    if known is not None and np.isclose(known, known[place], 1e-8, 0).sum() > 1:
        raise InputError(
            f"Mode index {mode} shares its frequency with another, so no one backbone grows out "
            "of it. Project on a set with only one of them, or split the two slightly."
        )
    pivot = int(np.abs(shapes[:, place]).argmax()) if flow.grows else place
    request = from_mode(curve, frequencies[place], shapes[:, place], pivot, bounds[0])
    held, zero = int(request.held), on_device(0, dtype)
    problem = Problem(equations, method, held, RMS, zero, model.shapes, model.mass_shapes)
    limit = point_limit(curve, max_points, max_step)
    course = curve.plan(RMS, bounds, span=bounds[1] / 2, max_step=max_step, max_points=limit)
    with walking(curve, RMS, limit, progress) as walk:
        path = walk(curve, course, request)
        return assemble(curve, problem, model, course, ends, [(path,)], limit)
