"""A force with its kinks and jumps spread over a short interval, so that solvers can see them.

A jump has no derivative, yet it decides an orbit's stability and its gradients. Here every switch
in the force's program becomes a linear ramp: the average of the switch over a given change of
state.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ssmjax.forces.force import ForceLike, Vector
from ssmjax.forces.programs import Kind, Operation, Program

_SWITCHES = {Kind.ABOVE, Kind.BELOW, Kind.SIGN, Kind.ABS, Kind.MAX, Kind.MIN, Kind.CLAMP}


class _Fuzzy(NamedTuple):
    """A value and, if it is a condition that is being switched, how true it is from 0 to 1."""

    value: ArrayLike
    truth: Array | None = None


def _is_real(value: ArrayLike) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _blend(truth: Array, otherwise: ArrayLike, then: ArrayLike, hard: Array) -> _Fuzzy:
    """Mix two branches. Where one is undefined, as it may be off its own side, keep `hard`."""
    if not _is_real(hard):
        return _Fuzzy(hard)
    usable = (truth > 0) & (truth < 1) & jnp.isfinite(otherwise) & jnp.isfinite(then)
    low, high = (jnp.where(usable, x, 0) for x in (otherwise, then))
    return _Fuzzy(jnp.where(usable, low + truth * (high - low), hard))


def _with_conditions(operation: Operation, operands: list[_Fuzzy], hard: Array) -> _Fuzzy:
    """An operation on conditions, whose truths combine as independent probabilities do."""
    kind, truth = operation.kind, operands[0].truth
    if kind in (Kind.AND, Kind.OR):
        dtype = next(x.truth.dtype for x in operands if x.truth is not None)
        a, b = (jnp.asarray(x.value, dtype) if x.truth is None else x.truth for x in operands)
        return _Fuzzy(hard, a * b if kind is Kind.AND else a + b - a * b)
    if truth is None:
        return _Fuzzy(hard)
    if kind is Kind.CONVERSION:
        return _Fuzzy(truth.astype(hard.dtype)) if _is_real(hard) else _Fuzzy(hard, truth)
    if kind is Kind.SELECTION and len(operands) == 3:
        return _blend(truth, operands[1].value, operands[2].value, hard)
    return _Fuzzy(hard, 1 - truth if kind is Kind.NOT else None)


class _Softener:
    """Runs a program with a ramp of the next width at each switch, and lists their arguments."""

    def __init__(self, widths: Iterator[Array] | None = None):
        self.widths = widths
        self.arguments: list[Array] = []

    def run(self, program: Program, arguments: list[_Fuzzy]) -> list[_Fuzzy]:
        return program.interpret(self._apply, arguments, _Fuzzy)

    def _ramp(self, argument: Array) -> tuple[Array, Array]:
        """The part of the interval in which the argument is positive, and the interval's width."""
        self.arguments.append(argument)
        width = jnp.zeros_like(argument) if self.widths is None else next(self.widths)
        ramp = jnp.clip(0.5 + argument / jnp.where(width > 0, width, 1), 0, 1)
        return jnp.where(width > 0, ramp, (1 + jnp.sign(argument)) / 2), width

    def _rounding(self, argument: Array) -> Array:
        """What averaging adds to `max(argument, 0)`."""
        ramp, width = self._ramp(argument)
        return width * jnp.where(ramp < 0.5, ramp, 1 - ramp) ** 2 / 2

    def _switch(self, kind: Kind, x: list[Array], hard: Array) -> _Fuzzy:
        if kind in (Kind.ABOVE, Kind.BELOW):
            return _Fuzzy(hard, self._ramp(x[0] - x[1] if kind is Kind.ABOVE else x[1] - x[0])[0])
        if kind is Kind.SIGN:
            return _Fuzzy(2 * self._ramp(x[0])[0] - 1)
        if kind is Kind.ABS:
            return _Fuzzy(hard + 2 * self._rounding(x[0]))
        if kind is Kind.CLAMP:
            low, value, high = x
            return _Fuzzy(hard + self._rounding(value - low) - self._rounding(value - high))
        return _Fuzzy(hard + self._rounding(x[0] - x[1]) * (1 if kind is Kind.MAX else -1))

    def _apply(self, operation: Operation, operands: list[_Fuzzy]) -> list[_Fuzzy]:
        kind, values = operation.kind, [x.value for x in operands]
        is_fuzzy = any(x.truth is not None for x in operands)
        truth = operands[0].truth if operands else None
        if kind in (Kind.CALL, Kind.CALL_WITH_RULE):
            (inner,) = operation.inner
            if is_fuzzy or any(x.kind in _SWITCHES for x in inner.operations()):
                return self.run(inner, operands)
        if kind is Kind.BRANCH and truth is not None and len(operation.inner) == 2:
            sides = ([x.value for x in self.run(side, operands[1:])] for side in operation.inner)
            pairs = zip(*sides, strict=True)
            return [_blend(truth, a, b, jnp.where(values[0], b, a)) for a, b in pairs]
        hard = operation(*values)
        if kind in _SWITCHES and _is_real(values[0]):
            return [self._switch(kind, list(map(jnp.asarray, values)), hard[0])]
        if kind is Kind.LAYOUT and truth is not None:
            return list(map(_Fuzzy, hard, operation(truth)))
        return [_with_conditions(operation, operands, x) if is_fuzzy else _Fuzzy(x) for x in hard]


def softened(force: ForceLike, q: Vector, v: Vector, dq: Vector, dv: Vector) -> Vector:
    """`force(q, v)`, with each switch averaged from `(q, v) - (dq, dv) / 2` to the opposite end.

    Switches inside a loop, and those of `floor` and its like, stay as they are.
    """
    program = Program.trace(force, q, v)

    def arguments(side: Array) -> list[Array]:
        softener = _Softener()
        softener.run(program, [_Fuzzy(q + side * dq), _Fuzzy(v + side * dv)])
        return softener.arguments

    ends = jax.lax.stop_gradient(jax.vmap(arguments)(jnp.array([-0.5, 0.5], q.dtype)))
    widths = (jnp.abs(end[1] - end[0]) for end in ends)
    return jnp.asarray(_Softener(widths).run(program, [_Fuzzy(q), _Fuzzy(v)])[0].value)
