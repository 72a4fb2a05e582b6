"""Constrained minimisation with any Optax optimiser.

The optimiser sees a problem with no constraints and no units. It is given the part of the scaled
gradient that the constraints allow, and each step that it proposes is brought back onto them by
Newton's method. So every design on the way is feasible, and there is no penalty to tune.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ssmjax.design.constraints import ActiveSet, Constraint, FeasibleSet, Position
from ssmjax.design.evaluation import Evaluator, FailedDesign, Function
from ssmjax.design.optimizers import Lbfgs, Optax
from ssmjax.design.variables import Variables, Vector
from ssmjax.errors import InputError, warn
from ssmjax.numerics import on_device, real_scalar, require_positive, whole_number
from ssmjax.progress import counter
from ssmjax.tables import Table, Tabulated

if TYPE_CHECKING:
    import optax

# A step that still fails after this many halvings ends the study.
_HALVINGS = 20
# Powers of the precision. A gradient below the first is level. One below the second is level if no
# step gains anything, since a gain goes as its square.
_LEVEL, _NEARLY_LEVEL = 0.6, 0.25


class History(Tabulated, eqx.Module):
    """The initial design, and then the design after each step, along the leading axis.

    Attributes:
        violation: The largest relative violation of a constraint.
        failures: How many trials failed, and were taken back, on the way to each design.
    """

    parameters: PyTree
    objective: Float[Array, " designs"]
    violation: Float[Array, " designs"]
    failures: Int[Array, " designs"]


class Study(Tabulated, eqx.Module):
    """The outcome of `optimize`.

    Attributes:
        parameters: The best feasible design, or the least infeasible if none was found.
        objective: Its value.
        feasible: Whether it meets every constraint.
        message: Why the study ended.
    """

    parameters: PyTree
    objective: Float[Array, ""]
    feasible: bool = eqx.field(static=True)
    message: str = eqx.field(static=True)
    history: History

    def _tables(self) -> list[Table]:
        history = self.history
        title = (
            f"Objective {history.objective[0]:.6g} -> {self.objective:.6g} in "
            f"{len(history.objective) - 1} steps; {history.failures.sum()} failed trials."
        )
        return [Table(title), Table(self.message)]


class _Design(NamedTuple):
    position: Position
    objective: float
    # Scaled, and corrected for what is left of the violation, which a line search would feel.
    merit: float
    gradient: Vector
    active: ActiveSet


class _Search:
    """The state of a study between its steps."""

    def __init__(self, objective: Evaluator, feasible: FeasibleSet, variables: Variables):
        self._objective, self._feasible, self._variables = objective, feasible, variables
        (value,), (gradient,) = objective.initial
        self._unit = np.linalg.norm(gradient) or abs(value) or 1.0
        self.design = self._assess(feasible.at(variables.start))
        self.failures: list[str] = []
        self.message = "Took every step that was allowed; more may improve the design."

    def _assess(self, position: Position) -> _Design:
        (value,), (gradient,) = self._objective(position.point)
        descent, multipliers, active = self._feasible.downhill(position, gradient / self._unit)
        merit = value / self._unit + multipliers @ position.excess
        return _Design(position, value, merit, -descent, active)

    def _trial(self, wish: Vector) -> _Design | None:
        try:
            if not np.isfinite(wish).all():
                raise FailedDesign("The optimiser proposed a step that is not finite.")
            return self._assess(self._feasible.move(self.design.position, wish, self.design.active))
        except FailedDesign as failure:
            self.failures.append(str(failure))
            return None

    def _propose(self, optimizer: Lbfgs | Optax) -> tuple[Vector, list]:
        """The optimiser's step, and each trial that its line search made."""
        start, trials = self.design, []

        def merit(wish: Vector) -> tuple[float, Vector]:
            trials.append((wish, design := self._trial(wish)))
            if design is None:
                return np.inf, np.zeros_like(wish)
            # A longer step would slide along whatever this one has run into.
            return design.merit, self._feasible.tangent_part(design.position, design.gradient)

        return optimizer.propose(start.position.point, start.merit, start.gradient, merit), trials

    def _is_level(self, slope: float, or_vanishing: bool = False) -> bool:
        """Whether the gradient is this small, beside the first one and beside the objective.

        An objective whose minimum is zero can meet only the first of those.
        """
        size = 1 if or_vanishing else min(1, abs(self.design.merit))
        return bool(np.linalg.norm(self.design.gradient) <= slope * size)

    def run(self, optimizer: Lbfgs | Optax) -> Iterator[_Design]:
        """Yield the design after each step, until no step helps."""
        feasible, eps = self._feasible, self._variables.epsilon
        if feasible.violation(self.design.position) > feasible.tolerance:
            try:
                self.design = self._assess(feasible.enter(self.design.position))
            except FailedDesign as failure:
                self.message = f"The nearest design that meets the constraints fails: {failure}"
                return
            if feasible.violation(self.design.position) > feasible.tolerance:
                self.message = "No design was found that meets the constraints."
                yield self.design
                return
            yield self.design

        fresh, reach = True, 1.0
        while not self._is_level(eps**_LEVEL):
            failed = len(self.failures)
            wish, trials = self._propose(optimizer)
            found = None
            if trials:
                lower = [(w, d) for w, d in trials if d and d.merit < self.design.merit]
                found = min(lower, key=lambda t: np.linalg.norm(t[0] - wish))[1] if lower else None
            else:
                while reach >= 0.5**_HALVINGS and not (found := self._trial(reach * wish)):
                    reach /= 2
                reach = min(2 * reach, 1.0) if found else 1.0
            if found:
                self.design, fresh = found, False
                yield found
            elif len(self.failures) == failed and self._is_level(eps**_NEARLY_LEVEL, fresh):
                break  # What is left to gain is below the objective's rounding.
            elif fresh:
                self.message = (
                    f"Stopped, because further steps fail: {self.failures[-1]}"
                    if len(self.failures) > failed
                    else "Stopped, because no step lowers the objective further."
                )
                return
            else:
                optimizer.restart()  # Its memory of earlier gradients may be what misleads it.
                fresh = True
        self.message = "Converged: no direction that the constraints allow leads downhill."


def optimize(
    objective: Function,
    initial: PyTree,
    optimizer: "optax.GradientTransformation | None" = None,
    bounds: PyTree = None,
    constraints: Constraint | Sequence[Constraint] | None = (),
    steps: int = 100,
    *,
    tolerance: float = 1e-6,
    scale: PyTree = None,
    jit: bool = True,
    progress: bool = True,
) -> Study:
    """Minimise `objective(parameters)` by its gradient, from the pytree `initial`.

    A trial on which a solver fails, by NaN, an `InputError` or an `AccuracyWarning`, is taken
    back and shortened. The best feasible design is returned, also after a keyboard interrupt. As
    nothing can warn under `jit`, that design is evaluated once more outside it.

    Args:
        optimizer: Any Optax optimiser; the default is L-BFGS. It sees each parameter in
            units of its scale, and a gradient whose length starts at one. So `optax.adam(0.02)`
            moves each parameter by about 2% in a step, whatever the units.
        bounds: `(lower, upper)`, each a number, None, or a pytree like `initial` of those. For a
            dict of parameters it may be a dict of such pairs.
        constraints: A `Constraint`, or a list of them. The initial design need not meet them.
        steps: The most steps to take.
        tolerance: How far a feasible design may miss a constraint, relative to its limit.
        scale: The typical size of each parameter. The default is its initial size or, where its
            bounds lie on both sides of zero, at least a tenth of their width.
        jit: Compile the objective and constraints, where they allow it.
        progress: Show a bar after two seconds, or in a log a line now and then.

    >>> import jax.numpy as jnp
    >>> import ssmjax as sj
    >>> on_circle = sj.Constraint(lambda p: p @ p, equals=2.0)
    >>> study = optimize(jnp.sum, jnp.array([1.0, -0.5]), constraints=on_circle)
    >>> study.parameters.round(4).tolist()
    [-1.0, -1.0]
    """
    steps = whole_number(steps, "steps", 0)
    require_positive(real_scalar(tolerance, "tolerance"), "tolerance")
    variables = Variables(initial, bounds, scale)
    stepper = Lbfgs(variables) if optimizer is None else Optax(optimizer, variables)
    evaluator = Evaluator(objective, variables, "The objective", jit)
    if evaluator.initial.values.size != 1:
        raise InputError(
            f"The objective returned shape {evaluator.shape}. Return one number, such as a sum."
        )
    if not isinstance(constraints, Sequence):
        constraints = [] if constraints is None else [constraints]
    feasible = FeasibleSet(constraints, variables, max(tolerance, 100 * variables.epsilon), jit)
    search = _Search(evaluator, feasible, variables)

    def record(design: _Design) -> tuple[Vector, float, float, int]:
        violation = feasible.violation(design.position)
        return design.position.point, design.objective, violation, len(search.failures)

    records, interrupted = [record(search.design)], False
    designs = search.run(stepper)
    with counter("optimize", steps, "step", progress) as advance:
        try:
            for _, design in zip(range(steps), designs, strict=False):
                records.append(record(design))
                advance(1, f"at {design.objective:.6g}")
        except KeyboardInterrupt:
            interrupted, search.message = True, "Interrupted; this is the best design so far."

    points, values, violations, failures = map(np.array, zip(*records, strict=True))
    failures[-1] = len(search.failures)
    allowed = violations <= feasible.tolerance
    best = np.argmin(np.where(allowed, values, np.inf) if allowed.any() else violations)
    if not allowed.any():
        warn(
            f"{search.message} The design returned misses a limit by {violations[best]:.2g} of "
            "its size. Widen the bounds, relax a constraint, or start nearer to a feasible design."
        )
    elif interrupted:
        warn(search.message)
    if not interrupted:
        with contextlib.suppress(KeyboardInterrupt):
            for function in (evaluator, *(part.evaluator for part in feasible.parts)):
                function.show_warnings(points[best])
    columns = map(on_device, (values, violations, np.diff(failures, prepend=0)))
    return Study(
        parameters=variables.parameters(points[best]),
        objective=on_device(values[best]),
        feasible=bool(allowed.any()),
        message=search.message,
        history=History(variables.parameters(points), *columns),
    )
