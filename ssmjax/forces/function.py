"""A user's force function, captured as a JAX program with its numbers lifted out.

A bare Python function is opaque to `jit`: a changed global would silently reuse the old compiled
code, a new closure would compile again, and derivatives could not be stopped at what it closes
over. Once traced, its numbers are ordinary pytree leaves and its structure is the cache key.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ssmjax.errors import InputError
from ssmjax.forces.force import Force, directional_derivative
from ssmjax.forces.programs import (
    VARIABLE,
    ZERO,
    Dependence,
    dependence,
    fingerprint,
    has_own_rules,
    without_broken_rules,
)
from ssmjax.numerics import full_precision, is_traced, on_device


class _Program:
    """A jaxpr of `(numbers..., q, v)` that equals any other with the same operations and traits.

    The traits are read from the `original`, whose literal zeros and powers are still in place.
    """

    def __init__(self, jaxpr: Jaxpr, original: Jaxpr):
        def along(q: Dependence, v: Dependence) -> Dependence:
            return dependence(original, [q, v])[0]

        whole = along(VARIABLE, VARIABLE)
        self.jaxpr = jaxpr
        self.uses_velocity = along(Dependence(), VARIABLE).degree > 0
        self.is_cubic = whole.degree <= 3 and not self.uses_velocity
        self.is_smooth, self.has_jumps = not whole.kinks, whole.jumps
        self.may_be_linear = (
            along(VARIABLE, ZERO).order <= 1 and along(VARIABLE, Dependence()).degree > 0,
            along(ZERO, VARIABLE).order <= 1 and self.uses_velocity,
        )
        self.key = fingerprint(jaxpr), self.is_smooth, self.may_be_linear

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.key == other.key

    def __repr__(self) -> str:
        return f"<{len(self.jaxpr.eqns)} operations>"


def _lift_numbers(jaxpr: Jaxpr, constants: list[Any]) -> tuple[Jaxpr, list[Array]]:
    """Turn closed-over arrays and literal floats into leading arguments."""
    variables, numbers = list(jaxpr.constvars), list(constants)

    def lift(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, Literal) or not jnp.issubdtype(aval.dtype, jnp.floating):
            return atom
        variables.append(Var(aval))
        numbers.append(np.asarray(atom.val, aval.dtype))
        return variables[-1]

    equations = [e.replace(invars=list(map(lift, e.invars))) for e in jaxpr.eqns]
    lifted = Jaxpr(
        (), [*variables, *jaxpr.invars], jaxpr.outvars, equations, jaxpr.effects,
        jaxpr.debug_info.with_unknown_names(),
    )  # fmt: skip
    # A NumPy array is copied, as its owner may change it later.
    return lifted, [x if isinstance(x, jax.Array) else on_device(np.array(x)) for x in numbers]


def _trace_rules(force: Force, state: jax.ShapeDtypeStruct) -> None:
    """JAX reads what a derivative rule closes over when it is first used, so use each now."""

    def third(q: Array, v: Array) -> Array:
        both = jnp.stack([q, v])
        return directional_derivative(lambda x: force(x[0], x[1]), both, both, both, both)

    # A rule may allow fewer derivatives than this, and yet enough for what the user wants.
    with contextlib.suppress(Exception):
        jax.make_jaxpr(third)(state, state)


class FunctionForce(Force):
    """Any JAX function `S(q, v)`, with the values that it closed over when it was given."""

    program: _Program = eqx.field(static=True)
    numbers: list[Array]

    def __init__(self, function: Callable[..., Any], size: int, dtype: DTypeLike):
        def vector_valued(q: Array, v: Array) -> Array:
            value = jnp.asarray(function(q, v))
            if jnp.iscomplexobj(value) or (value.shape != (size,) and (size, value.size) != (1, 1)):
                raise InputError(
                    f"The force returned {value.dtype} of shape {value.shape}. It must return a "
                    f"real vector of shape {(size,)}, with one entry for each DOF."
                )
            return value.reshape(size).astype(dtype)

        state = jax.ShapeDtypeStruct((size,), dtype)
        try:
            closed = jax.make_jaxpr(full_precision(vector_valued))(state, state)
        except TypeError as error:
            raise InputError(
                f"JAX could not trace the force as `force(q, v)` with two vectors of shape "
                f"{(size,)}: {str(error).splitlines()[0]} Write it with `jax.numpy` and "
                "`jnp.where`, or wrap a NumPy function of `q` in `BlackBox`."
            ) from error
        if any(isinstance(constant, jax.Ref) for constant in closed.consts):
            raise InputError(
                "The force closes over a mutable array (`jax.new_ref`), but it must depend on "
                "`q` and `v` alone. Read the array outside the function, as `ref[...]`."
            )
        constants = zip(closed.jaxpr.constvars, closed.consts, strict=True)
        traced = {variable for variable, value in constants if is_traced(value)}
        original = without_broken_rules(closed.jaxpr, {*traced, *closed.jaxpr.invars})
        jaxpr, self.numbers = _lift_numbers(original, closed.consts)
        self.program = _Program(jaxpr, original)
        if has_own_rules(jaxpr):
            _trace_rules(self, state)

    def __call__(self, q: Float[Array, " n"], v: Float[Array, " n"]) -> Float[Array, " n"]:
        jaxpr: Any = self.program.jaxpr
        arguments = [
            jnp.asarray(value, variable.aval.dtype)
            for value, variable in zip([*self.numbers, q, v], jaxpr.invars, strict=True)
        ]
        (value,) = jax.core.eval_jaxpr(jaxpr, (), *arguments)
        return jnp.asarray(value, jnp.result_type(jnp.asarray(q), float))

    @property
    def programs(self) -> tuple[Force, ...]:
        return (self,)

    @property
    def uses_velocity(self) -> bool:
        return self.program.uses_velocity

    @property
    def is_cubic(self) -> bool:
        return self.program.is_cubic

    @property
    def is_smooth(self) -> bool:
        return self.program.is_smooth

    @property
    def has_jumps(self) -> bool:
        return self.program.has_jumps

    @property
    def may_be_linear(self) -> tuple[bool, bool]:
        """Whether it may have a slope at rest, in `q` and in `v`."""
        return self.program.may_be_linear
