"""The derivatives of a kernel that is called outside `jit`.

JAX would compile two more programs for `grad`, a forward one and a backward one, and neither can
take the options that make compiling quick. Here the value comes from the kernel's own program, and
the derivative is one more kernel, which is called only when its tangent or cotangent is known.
"""

from collections.abc import Callable

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from ssmjax.numerics.tracing import detach, is_traced

# Makes a kernel of a function.
Grade = Callable[[Callable], Callable]
# Calls `_forward` or `_backward`, as a kernel and at one point.
Run = Callable[..., PyTree]


class _Derivative(eqx.Module):
    """That of `function`, at known arguments, by those in `moving`."""

    function: Callable = eqx.field(static=True)
    moving: PyTree
    fixed: PyTree

    def value(self, moving: PyTree) -> PyTree:
        args, kwargs = eqx.combine(moving, self.fixed)
        return self.function(*args, **kwargs)


@eqx.filter_jit
def _tangents(at: _Derivative, tangents: list[Array]) -> PyTree:
    """The tangent of each result, or None where it does not depend on what moves."""
    changes = jax.tree.unflatten(jax.tree.structure(at.moving), tangents)
    return eqx.filter_jvp(at.value, (at.moving,), (changes,))[1]


def _forward(at: _Derivative, axes: tuple | None, *tangents: Array) -> list[Array]:
    def one(*tangents: Array) -> list[Array]:
        return jax.tree.leaves(_tangents(at, list(tangents)))

    return (one if axes is None else jax.vmap(one, axes))(*tangents)


def _backward(at: _Derivative, cotangents: list[Array | None]) -> tuple[Array, ...]:
    def used(*tangents: Array) -> list[Array | None]:
        pairs = zip(_forward(at, None, *tangents), cotangents, strict=True)
        return [None if cotangent is None else change for change, cotangent in pairs]

    return jax.linear_transpose(used, *jax.tree.leaves(at.moving))(cotangents)


def _call(*tangents: Array, run: Run, results: tuple, axes: tuple | None = None) -> list[Array]:
    return run(_forward, axes, *tangents)


def _transposed(cotangents: list, *_: object, run: Run, results: tuple) -> tuple[Array, ...]:
    return run(_backward, [None if isinstance(x, ad.Zero) else x for x in cotangents])


def _batched(tangents: list, axes: tuple, *, run: Run, results: tuple) -> tuple[list, list[int]]:
    return _call(*tangents, run=run, results=results, axes=tuple(axes)), [0] * len(results)


# A linear map that JAX holds as one operation, and so never compiles by itself.
_linear_p = Primitive("kernel_derivative")
_linear_p.multiple_results = True
_linear_p.def_impl(_call)
_linear_p.def_abstract_eval(lambda *_, run, results: results)
ad.deflinear2(_linear_p, _transposed)
batching.primitive_batchers[_linear_p] = _batched
mlir.register_lowering(_linear_p, mlir.lower_fun(_call))


def differentiated(function: Callable, value: PyTree, arguments: PyTree, grade: Grade) -> PyTree:
    """`value`, which is the function's at the `(args, kwargs)`, with its derivatives by them."""
    moving, fixed = eqx.partition(arguments, is_traced)
    at, (inputs, structure) = _Derivative(function, detach(moving), fixed), jax.tree.flatten(moving)
    # JAX names the mesh while it transposes. Without it here, the function would be traced twice.
    with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
        changes = eqx.filter_eval_shape(_tangents, at, jax.tree.leaves(at.moving))
    depends = jax.tree.map(lambda _, change: change is not None, value, changes)
    varying, constant = eqx.partition(value, depends)
    outputs, layout = jax.tree.flatten(varying)

    def plainly(*inputs: Array) -> list[Array]:
        return jax.tree.leaves(eqx.filter(at.value(jax.tree.unflatten(structure, inputs)), depends))

    def run(direction: Callable, *arrays: PyTree) -> PyTree:
        return grade(direction)(at, *arrays)

    def rule(primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
        if is_traced(primals):  # A higher derivative.
            return jax.jvp(plainly, primals, tangents)
        results = tuple(jax.typeof(output).to_tangent_aval() for output in outputs)
        return outputs, _linear_p.bind(*tangents, run=run, results=results)

    tied = jax.custom_jvp(lambda *_: outputs)
    tied.defjvp(rule)
    return eqx.combine(jax.tree.unflatten(layout, tied(*inputs)), constant) if outputs else value
