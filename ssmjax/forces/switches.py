"""A force with its kinks and jumps spread over a short interval, so that solvers can see them.

A jump has no derivative, yet it decides an orbit's stability and its gradients. Here every switch
in the force's program becomes a linear ramp: the average of the switch over a given change of
state.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Literal, Var, jaxprs_in_params
from jaxtyping import Array, Float

_SIDES = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_SWITCHES = {*_SIDES, "sign", "abs", "max", "min", "clamp"}
_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_LAYOUTS = {"broadcast_in_dim", "reshape", "slice", "squeeze", "transpose", "rev"}

# A value, and for a truth value that is being switched, how true it is.
Fuzzy = tuple[Any, Any]


def _is_real(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def _switches(jaxpr: Any) -> bool:
    inner = (j for e in jaxpr.eqns for j in jaxprs_in_params(e.params))
    return any(e.primitive.name in _SWITCHES for e in jaxpr.eqns) or any(map(_switches, inner))


def _evaluate(equation: Any, values: list) -> list:
    alone = equation.replace(invars=[Var(atom.aval) for atom in equation.invars])
    info = jax.api_util.debug_info("softened", lambda: None, (), {}).with_unknown_names()
    jaxpr = Jaxpr((), alone.invars, alone.outvars, [alone], alone.effects, info)
    return jax.core.eval_jaxpr(jaxpr, (), *values)


def _blend(truth: Array, otherwise: Array, then: Array, hard: Array) -> Array:
    """A branch may be undefined just outside its own side."""
    usable = (truth > 0) & (truth < 1) & jnp.isfinite(otherwise) & jnp.isfinite(then)
    low, high = (jnp.where(usable, x, 0) for x in (otherwise, then))
    return jnp.where(usable, low + truth * (high - low), hard)


class _Interpreter:
    """Without `widths`, it evaluates a program as it stands and lists the switches' arguments."""

    def __init__(self, widths: Iterator[Array] | None = None):
        self.widths = widths
        self.arguments: list[Array] = []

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

    def _apply(self, equation: Any, inputs: list[Fuzzy]) -> list[Fuzzy]:
        name, values, truths = (
            equation.primitive.name,
            [x[0] for x in inputs],
            [x[1] for x in inputs],
        )
        inner = equation.params.get(_CALLS.get(name))
        if inner is not None and (_switches(inner.jaxpr) or any(t is not None for t in truths)):
            return self.run(inner, inputs)
        if name == "cond" and truths[0] is not None and len(equation.params["branches"]) == 2:
            sides = [self.run(branch, inputs[1:]) for branch in equation.params["branches"]]
            pairs = [
                (a, b, jnp.where(values[0], b, a)) for (a, _), (b, _) in zip(*sides, strict=True)
            ]
            return [(_blend(truths[0], *x) if _is_real(x[2]) else x[2], None) for x in pairs]
        outputs = _evaluate(equation, values)
        if len(outputs) != 1:
            return [(output, None) for output in outputs]
        return [self._soften(equation, values, truths, outputs[0])]

    def _soften(self, equation: Any, values: list, truths: list, hard: Any) -> Fuzzy:
        name = equation.primitive.name
        if name in _SWITCHES and _is_real(values[0]):
            if name in _SIDES:
                return hard, self._ramp(_SIDES[name] * (values[0] - values[1]))[0]
            if name == "sign":
                return 2 * self._ramp(values[0])[0] - 1, None
            if name == "abs":
                return hard + 2 * self._rounding(values[0]), None
            if name == "clamp":
                low, value, high = values
                return hard + self._rounding(value - low) - self._rounding(value - high), None
            return hard + self._rounding(values[0] - values[1]) * (1 if name == "max" else -1), None
        if all(truth is None for truth in truths):
            return hard, None
        if name == "convert_element_type":
            return (truths[0].astype(hard.dtype), None) if _is_real(hard) else (hard, truths[0])
        if name == "select_n" and truths[0] is not None and len(values) == 3 and _is_real(hard):
            return _blend(truths[0], values[1], values[2], hard), None
        if name in _LAYOUTS and len(values) == 1:
            return hard, equation.primitive.bind(truths[0], **equation.params)
        if name == "not":
            return hard, 1 - truths[0]
        if name in ("and", "or"):
            dtype = next(truth.dtype for truth in truths if truth is not None)
            a, b = (
                jnp.asarray(v, dtype) if t is None else t
                for v, t in zip(values, truths, strict=True)
            )
            return hard, a * b if name == "and" else a + b - a * b
        return hard, None

    def run(self, closed: Any, inputs: list[Fuzzy]) -> list[Fuzzy]:
        jaxpr = closed.jaxpr
        known = {v: (c, None) for v, c in zip(jaxpr.constvars, closed.consts, strict=True)}
        known.update(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Any) -> Fuzzy:
            return (atom.val, None) if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            outputs = self._apply(equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))


def softened(
    force: Callable[[Array, Array], Array],
    q: Float[Array, " n"],
    v: Float[Array, " n"],
    dq: Float[Array, " n"],
    dv: Float[Array, " n"],
) -> Float[Array, " n"]:
    """`force(q, v)`, with each switch averaged from `(q, v) - (dq, dv) / 2` to the opposite end.

    Switches inside a loop, and those of `floor` and its like, stay as they are.
    """
    program = jax.make_jaxpr(force)(q, v)

    def arguments(side: Array) -> list[Array]:
        interpreter = _Interpreter()
        interpreter.run(program, [(q + side * dq, None), (v + side * dv, None)])
        return interpreter.arguments

    ends = jax.lax.stop_gradient(jax.vmap(arguments)(jnp.array([-0.5, 0.5], q.dtype)))
    widths = (jnp.abs(end[1] - end[0]) for end in ends)
    return _Interpreter(widths).run(program, [(q, None), (v, None)])[0][0]
