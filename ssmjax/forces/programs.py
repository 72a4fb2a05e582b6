"""What can be told of a JAX program without running it. Every judgement errs on the slow side."""

import hashlib
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params, primitives

# Operations whose result is linear in their floating-point operands taken together.
_LINEAR = frozenset({
    "add", "add_any", "broadcast_in_dim", "concatenate", "convert_element_type", "copy", "cumsum",
    "dynamic_slice", "dynamic_update_slice", "gather", "neg", "pad", "reduce_sum", "reshape", "rev",
    "scatter", "scatter-add", "scatter-sub", "select_n", "slice", "split", "squeeze", "stack",
    "sub", "tile", "transpose", "unstack",
})  # fmt: skip
_ZERO_AT_ZERO = frozenset({
    "asin", "asinh", "atan", "atanh", "erf", "expm1", "log1p", "sin", "sinh", "tan", "tanh",
})  # fmt: skip
_SMOOTH = _ZERO_AT_ZERO | {
    "acos", "acosh", "complex", "conj", "cos", "cosh", "cumprod", "div", "dot_general", "erfc",
    "exp", "exp2", "fft", "imag", "integer_pow", "log", "logistic", "mul", "real", "reduce_prod",
    "square", "stop_gradient",
}  # fmt: skip
_ROOTS = frozenset({"cbrt", "pow", "rsqrt", "sqrt"})
_KINKS = frozenset({
    "abs", "clamp", "cummax", "cummin", "max", "min", "reduce_max", "reduce_min", "scatter-max",
    "scatter-min", "sort",
})  # fmt: skip
_CALLS = frozenset({"closed_call", "custom_jvp_call", "jit", "remat2"})
_DERIVATIVE_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
# The derivative rules of JAX's own functions, such as `relu`, close over nothing.
_JAX_FUNCTIONS = tuple(
    os.path.join(os.path.dirname(jax.__file__), "_src", part)
    for part in ("nn", "numpy", os.path.join("lax", "other.py"), os.path.join("scipy", "special"))
)


class Dependence(NamedTuple):
    """How a value depends on some of a program's inputs.

    Attributes:
        degree: At least its degree as a polynomial: 0 for a constant, infinity for no polynomial.
        order: At most the power with which it vanishes as the inputs do.
        kinks, jumps: Whether its slope may be discontinuous anywhere, and whether it may be itself.
    """

    degree: float = 0
    order: float = 0
    kinks: bool = False
    jumps: bool = False


VARIABLE, ZERO = Dependence(1, 1), Dependence(0, np.inf)
_UNKNOWN = Dependence(np.inf, 0, True, True)


def _is_inexact(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.inexact)


def is_linear(equation: Any) -> bool:
    # `x.at[i].apply(f)` is a plain scatter that holds `f`.
    applies = equation.primitive.name == "scatter" and equation.params["update_jaxpr"] is not None
    return equation.primitive.name in _LINEAR and not applies


def _degree_and_order(equation: Any, operands: list[Dependence]) -> tuple[float, float]:
    name, degrees = equation.primitive.name, [operand.degree for operand in operands]
    orders = [
        x.order for x, atom in zip(operands, equation.invars, strict=True) if _is_inexact(atom)
    ]
    if not orders:
        return np.inf, 0
    if is_linear(equation):
        filled = name == "gather" and equation.params["fill_value"] not in (None, 0)
        return max(degrees), 0 if filled else min(orders)
    if name in ("mul", "dot_general"):
        return sum(degrees), sum(orders)
    if name == "div" and not degrees[1]:
        return degrees[0], orders[0]
    if name == "square" or (name == "integer_pow" and equation.params["y"] > 0):
        return degrees[0] * equation.params.get("y", 2), orders[0] * equation.params.get("y", 2)
    if name == "pow" and isinstance(power := equation.invars[1], Literal) and power.val > 0:
        return np.inf, orders[0] * float(power.val)
    if name == "sqrt":
        return np.inf, orders[0] / 2
    return np.inf, min(orders) if name in _ZERO_AT_ZERO | _KINKS else 0


def _result(equation: Any, operands: list[Dependence]) -> Dependence:
    name, varies = equation.primitive.name, any(operand.degree for operand in operands)
    known = is_linear(equation) or name in _SMOOTH | _ROOTS | _KINKS
    if not (known and all(map(_is_inexact, equation.outvars))):
        return _UNKNOWN if varies else Dependence()
    degree, order = _degree_and_order(equation, operands)
    if not varies:
        return Dependence(0, order)
    kinks = name in _KINKS or (name in _ROOTS and operands[0].order > 0)
    jumps = any(operand.jumps for operand in operands)
    return Dependence(degree, order, kinks or any(x.kinks for x in operands), jumps)


def dependence(jaxpr: Jaxpr, inputs: list[Dependence]) -> list[Dependence]:
    """That of each output, given that of the last inputs. The others are constants."""
    if any(equation.effects for equation in _equations(jaxpr)):
        # Through a mutable array a value reaches operations that do not list it.
        return [_UNKNOWN] * len(jaxpr.outvars)
    known = dict(zip(jaxpr.invars[::-1], inputs[::-1], strict=False))

    def read(atom: Any) -> Dependence:
        if isinstance(atom, Literal):
            return Dependence() if np.any(atom.val) else ZERO
        return known.get(atom, Dependence())

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if equation.primitive.name in _CALLS:
            results = dependence(next(jaxprs_in_params(equation.params)), operands)
            if equation.primitive.name == "custom_jvp_call":  # Its rule need not be a polynomial's.
                results = [x._replace(degree=np.inf) if x.degree else x for x in results]
        else:
            results = [_result(equation, operands)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _equations(jaxpr: Jaxpr) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _has_own_rule(equation: Any) -> bool:
    """Whether it carries a rule in Python, for derivatives or for `vmap`."""
    if not equation.primitive.name.startswith("custom_"):
        return False
    rule = equation.params.get("call_jaxpr")
    source = rule.jaxpr.debug_info.func_filename if isinstance(rule, ClosedJaxpr) else None
    solve = equation.primitive.name == "custom_linear_solve"  # All its parts are programs.
    return not (solve or (source or "").startswith(_JAX_FUNCTIONS))


def has_own_rules(jaxpr: Jaxpr) -> bool:
    return any(map(_has_own_rule, _equations(jaxpr)))


def _content(value: Any) -> Iterator[bytes]:
    """The numbers in a parameter or a constant, which the printed form leaves out or shortens."""
    if isinstance(value, tuple | list):
        for item in value:
            yield from _content(item)
    elif isinstance(value, ClosedJaxpr):
        yield from _content(value.consts)
    elif isinstance(value, jax.core.Tracer | jax.Ref):
        yield b"%d" % id(value)
    elif hasattr(value, "shape") and hasattr(value, "__array__"):
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        yield np.asarray(jax.random.key_data(value) if is_key else value).tobytes()


def fingerprint(jaxpr: Jaxpr, *, differentiated: bool = True) -> bytes:
    """Equal for programs that differ only in the values of their own arguments and constants.

    A program that holds Python code, as a callback or a custom rule, equals only itself, so
    keep it for as long as its fingerprint. Derivative rules count if it is `differentiated`.
    """
    digest = hashlib.sha256(str(jaxpr).encode())
    for equation in _equations(jaxpr):
        unused = not differentiated and equation.primitive.name in _DERIVATIVE_RULES
        if "callback" in equation.params or (_has_own_rule(equation) and not unused):
            return b"%d" % id(jaxpr)
        literals = [np.asarray(a.val) for a in equation.invars if isinstance(a, Literal)]
        for part in _content([*literals, *equation.params.values()]):
            digest.update(part)
    return digest.digest()


def without_broken_rules(jaxpr: Jaxpr, traced: set[Any]) -> Jaxpr:
    """The same program, differentiated directly wherever JAX could not use a custom rule.

    That is a reverse-mode rule, and one whose function closes over a variable in `traced`.
    """
    traced, equations = set(traced), []

    def is_among(atoms: Any) -> bool:
        return any(not isinstance(atom, Literal) and atom in traced for atom in atoms)

    for equation in jaxpr.eqns:
        name, parameters = equation.primitive.name, equation.params
        encloses = name == "custom_jvp_call" and is_among(
            equation.invars[: parameters["num_consts"]]
        )
        if encloses or name == "custom_vjp_call":
            call = primitives.closed_call_p
            equation = equation.replace(
                primitive=call, params={"call_jaxpr": parameters["call_jaxpr"]}
            )
        if is_among(equation.invars):
            traced.update(equation.outvars)
            inner = _map_programs(lambda x: without_broken_rules(x, set(x.invars)), equation.params)
            equation = equation.replace(params=inner)
        equations.append(equation)
    return jaxpr.replace(eqns=equations)


def _map_programs(function: Callable[[Jaxpr], Jaxpr], value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _map_programs(function, item) for key, item in value.items()}
    if type(value) is tuple:
        return tuple(_map_programs(function, item) for item in value)
    if isinstance(value, ClosedJaxpr):
        return value.replace(jaxpr=function(value.jaxpr))
    return function(value) if isinstance(value, Jaxpr) else value
