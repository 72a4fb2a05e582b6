"""Taylor-mode differentiation in several variables: any JAX function of truncated power series.

`jax.experimental.jet` has one variable, and knows neither loops nor many common functions.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.extend.core import Jaxpr, Literal, Var
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, Float

from ssmjax.forces import is_linear as is_linear
from ssmjax.manifold import monomials

_CALLS = {"jit", "closed_call", "remat2"}
_ELEMENTWISE = {
    "abs", "acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "cbrt", "cos", "cosh", "erf",
    "erfc", "exp", "exp2", "expm1", "integer_pow", "log", "log1p", "logistic", "max", "min", "pow",
    "rsqrt", "sign", "sin", "sinh", "sqrt", "square", "tan", "tanh",
}  # fmt: skip


class _Series:
    """An array's coefficients, one for each monomial. Any other value is a constant."""

    def __init__(self, terms: Float[Array, "monomials ..."]):
        self.terms = terms


def _at_rest(value: Any) -> Any:
    return value.terms[0] if isinstance(value, _Series) else value


def _is_real(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)


def _scaled(terms: Array, factors: np.ndarray) -> Array:
    return terms * factors.reshape(*factors.shape, *[1] * (terms.ndim - factors.ndim)).astype(
        terms.dtype
    )


def _on_operands(equation: Any, operands: Sequence[Any]) -> Callable[..., list[Array]]:
    """The equation as a function of the operands that are series."""
    variables = [Var(atom.aval) for atom in equation.invars]
    outputs = [Var(atom.aval) for atom in equation.outvars]
    single = [equation.replace(invars=variables, outvars=outputs)]
    about = jax.api_util.debug_info("series", len, (), {}).with_unknown_names()
    jaxpr = Jaxpr((), variables, outputs, single, equation.effects, about)

    def apply(*moving: Array) -> list[Array]:
        given = iter(moving)
        values = [next(given) if isinstance(x, _Series) else x for x in operands]
        return jax.core.eval_jaxpr(jaxpr, (), *values)

    return apply


class _Algebra:
    """Arithmetic on series of one order. `depth` is the degree to which a result must be right."""

    def __init__(self, variables: int, order: int):
        self.variables, self.order = variables, order
        self.powers = monomials.up_to(variables, order)
        degrees = (d for d in itertools.product(range(order + 1), repeat=2) if sum(d) <= order)
        pairs = [monomials.products(variables, *pair) for pair in degrees]
        self.factors, powers = map(np.vstack, zip(*pairs, strict=True))
        self.product = monomials.index(powers)

    def terms(self, value: Any) -> Array:
        if isinstance(value, _Series):
            return value.terms
        value = jnp.asarray(value)
        return jnp.pad(value[None], [(0, len(self.powers) - 1)] + [(0, 0)] * value.ndim)

    def call(self, function: Callable[..., Any], arguments: Sequence[Any], depth: int) -> list[Any]:
        closed = jax.make_jaxpr(function)(*map(_at_rest, arguments))
        return self.run(closed, arguments, depth)

    def run(self, jaxpr: Any, arguments: Sequence[Any], depth: int) -> list[Any]:
        constants, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
        jaxpr, _ = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            results = self.equation(equation, list(map(read, equation.invars)), depth)
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def equation(self, equation: Any, operands: list[Any], depth: int) -> list[Any]:
        name, apply = equation.primitive.name, _on_operands(equation, operands)
        moving = [x for x in operands if isinstance(x, _Series)]
        if not moving or not any(_is_real(atom.aval) for atom in equation.outvars):
            return apply(*map(_at_rest, moving))
        if name in _CALLS:
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            return self.run(inner, operands, depth)
        if name == "scan":
            return self.scan(equation.params, operands, depth)
        if name == "div" and isinstance(operands[1], _Series):
            return self.call(lambda top, bottom: top * bottom**-1, operands, depth)
        if name in ("mul", "dot_general") and len(moving) == 2:
            (pairs,) = jax.vmap(apply)(*(x.terms[self.factors[:, i]] for i, x in enumerate(moving)))
            return [_Series(jax.ops.segment_sum(pairs, self.product, len(self.powers)))]
        if is_linear(equation) or name in ("mul", "dot_general", "div"):
            return self.from_rates(apply, moving, self.linear_terms(apply, moving))
        if name in _ELEMENTWISE:
            exponent = operands[1] if name == "pow" and len(moving) == 1 else None
            return self.elementwise(apply, moving, depth, exponent)
        return self.by_nesting(apply, moving)

    def from_rates(
        self, apply: Callable[..., Any], moving: list[_Series], higher: Any
    ) -> list[Any]:
        values = apply(*map(_at_rest, moving))
        return [
            _Series(jnp.concatenate([value[None], terms])) if _is_real(value) else value
            for value, terms in zip(values, higher, strict=True)
        ]

    def linear_terms(self, apply: Callable[..., Any], moving: list[_Series]) -> list[Array]:
        rest = list(map(_at_rest, moving))
        return jax.vmap(lambda terms: jax.jvp(apply, rest, terms)[1])([x.terms[1:] for x in moving])

    def elementwise(
        self, apply: Callable[..., Any], moving: list[_Series], depth: int, exponent: Any
    ) -> list[Any]:
        """`E f(x) = f'(x) E x`, where `E` multiplies each term by its degree.

        The right side needs `f'(x)` to one degree less, so this recursion ends.
        """

        def rate(*arguments: Array) -> Any:
            x, changes = arguments[: len(moving)], arguments[len(moving) :]
            if exponent is None or isinstance(exponent, _Series):
                return jax.jvp(apply, x, changes)[1]
            # JAX's own rule would give `q**3.0` a fourth derivative of 0 / 0 at rest.
            return changes[0] * exponent * x[0] ** jnp.where(exponent == 0, 0, exponent - 1)

        degrees = self.powers.sum(axis=1)
        changes = [_Series(_scaled(x.terms, degrees)) for x in moving]
        points = moving if depth > 1 else list(map(_at_rest, moving))
        (result,) = self.call(rate, [*points, *changes], depth - 1)
        return self.from_rates(apply, moving, [_scaled(self.terms(result)[1:], 1 / degrees[1:])])

    def scan(self, parameters: dict[str, Any], operands: list[Any], depth: int) -> list[Any]:
        fixed, carried = parameters["num_consts"], parameters["num_carry"]
        start, scanned = operands[fixed : fixed + carried], operands[fixed + carried :]

        def packed(values: list[Any]) -> list[Array]:
            return [self.terms(x) if _is_real(jnp.asarray(_at_rest(x))) else x for x in values]

        def unpacked(values: list[Array]) -> list[Any]:
            return [_Series(x) if _is_real(x) else x for x in values]

        def body(carry: list[Array], slices: list[Array]) -> tuple[list[Array], list[Array]]:
            pairs = zip(slices, scanned, strict=True)
            here = [_Series(x) if isinstance(whole, _Series) else x for x, whole in pairs]
            arguments = [*operands[:fixed], *unpacked(carry), *here]
            results = packed(self.run(parameters["jaxpr"], arguments, depth))
            return results[:carried], results[carried:]

        slices = [x.terms.swapaxes(0, 1) if isinstance(x, _Series) else x for x in scanned]
        steps = {key: parameters[key] for key in ("length", "reverse")}
        carry, stacks = jax.lax.scan(body, packed(start), slices, **steps)
        return unpacked([*carry, *(x.swapaxes(0, 1) if _is_real(x) else x for x in stacks)])

    def by_nesting(self, apply: Callable[..., Any], moving: list[_Series]) -> list[Any]:
        """Any other operation, by one `jvp` inside another. The program doubles with each order.

        A monomial of the highest degree gives the directions. The derivative along each subset of
        them is a coefficient, times the factorials of its powers.
        """
        highest = monomials.of_degree(self.variables, self.order)
        units = np.eye(self.variables, dtype=np.int32)
        directions = np.stack([np.repeat(units, powers, axis=0) for powers in highest])
        subsets = np.array(list(itertools.product(range(2), repeat=self.order))) @ directions
        rows = monomials.index(subsets)
        factorials = scipy.special.factorial(subsets).prod(axis=-1)
        _, places = np.unique(rows, return_index=True)

        def real_results(*x: Array) -> list[Array]:
            return [y if _is_real(y) else jnp.zeros(()) for y in apply(*x)]

        def nested(parts: list[list[Array]]) -> list[list[Array]]:
            if len(parts) == 1:
                return [real_results(*parts[0])]
            values, changes = jax.jvp(
                nested, (parts[: len(parts) // 2],), (parts[len(parts) // 2 :],)
            )
            return values + changes

        derivatives = [_scaled(x.terms[rows], factorials) for x in moving]
        parts = jax.vmap(nested)([[x[:, k] for x in derivatives] for k in range(2**self.order)])
        results = [_scaled(jnp.stack(y, 1), 1 / factorials) for y in zip(*parts, strict=True)]
        return self.from_rates(apply, moving, [jnp.concatenate(y)[places[1:]] for y in results])


_algebra = functools.lru_cache(maxsize=8)(_Algebra)


def compose(
    function: Callable[..., Array], series: Sequence[Array], variables: int, order: int
) -> Float[Array, "monomials ..."]:
    """The power series of `function(*series)`. Each has one row for each monomial to `order`."""
    algebra = _algebra(variables, order)
    (result,) = algebra.call(function, list(map(_Series, series)), order)
    return algebra.terms(result)
