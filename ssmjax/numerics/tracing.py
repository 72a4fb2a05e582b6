"""Small tools that let one code path serve eager calls and JAX's transformations."""

import functools
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from ssmjax.errors import InputError

# An array on the device, or one on the host, where decisions are made.
AnyArray: TypeAlias = Array | np.ndarray
P = ParamSpec("P")
T = TypeVar("T")


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Trace `function` with exact matrix products: accelerators default to bfloat16 or TF32."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def kernel(function: Callable[P, T]) -> Callable[P, T]:
    """Compile a pure function. Arrays are traced and everything else is static."""
    return eqx.filter_jit(full_precision(function))


@functools.cache
def _quick_compilation() -> dict[str, Any]:
    """XLA's older CPU code generator, where it still exists, takes a quarter less time."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


class small_kernel(Generic[P, T]):
    """A `kernel` on small arrays, for which compiling costs more than running."""

    def __init__(self, function: Callable[P, T]):
        functools.update_wrapper(self, function)
        self._function = full_precision(function)

    @functools.cache  # noqa: B019 (kernels live as long as their modules)
    def _compiled(self, outermost: bool, static: bool) -> Callable[..., T]:
        # Only the outermost `jit` takes options.
        options: Any = {"compiler_options": _quick_compilation()} if outermost else {}
        if static:
            return jax.jit(self._function, static_argnums=0, **options)
        return eqx.filter_jit(self._function, **options)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._compiled(not is_traced((args, kwargs)) and is_eager(), False)(*args, **kwargs)

    def bind(self, static: Any, arrays: Any, outermost: bool) -> Callable[..., T]:
        """Fix the first two arguments, which makes each call a few times cheaper to dispatch."""
        return functools.partial(self._compiled(outermost, True), static, arrays)


def concrete(value: Any) -> np.ndarray | None:
    """The value on the host, or None under `jit` and `vmap`. It sees through `grad`."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def is_traced(tree: Any) -> bool:
    """Whether any transformation, differentiation included, is following a leaf."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def on_device(value: Any, dtype: DTypeLike | None = None) -> Array:
    """`jnp.asarray`, which would compile a program for each new shape of a known value."""
    if is_traced(value) or (isinstance(value, jax.Array) and dtype in (None, value.dtype)):
        return jnp.asarray(value, dtype)
    known = np.asarray(value, dtype)
    with jax.ensure_compile_time_eval():
        return jax.device_put(known.astype(jax.dtypes.canonicalize_dtype(known.dtype), copy=False))


def is_eager(tree: Any = None) -> bool:
    """Whether Python can branch on what is computed from `tree`."""
    # Inside `jit` even an operation on constants is staged, so ask a fresh one too.
    leaves = [*jax.tree.leaves(tree), jax.lax.neg(np.float32(1))]
    tracers = (leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer))
    return all(tracer.to_concrete_value() is not None for tracer in tracers)


def detach(tree: T) -> T:
    """The same values with no derivatives, as plain arrays where they are known."""

    def one(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        value = leaf.to_concrete_value()
        return jax.lax.stop_gradient(leaf) if value is None else value

    return jax.tree.map(one, tree)


def cast(tree: T, dtype: DTypeLike) -> T:
    """Convert every real floating-point leaf."""

    def one(leaf: Any) -> Any:
        floating = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return on_device(leaf, dtype) if floating else leaf

    return jax.tree.map(one, tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def refuse_derivative(message: str, tree: Any) -> Any:
    """The same values. Inside a derivative rule, this refuses a second derivative."""
    return tree


@refuse_derivative.defjvp
def _refuse_derivative_jvp(message: str, primals: tuple, tangents: tuple) -> tuple:
    raise InputError(message)


def array_module(*arrays: Any) -> Any:
    """`jax.numpy` if any of these is JAX's, and otherwise NumPy, which compiles nothing."""
    for array in arrays:
        if type(array) is not np.ndarray and isinstance(array, jax.Array):
            return jnp
    return np


def to_host(tree: Any) -> Any:
    """The tree in NumPy, unless a transformation follows any of it."""
    if is_traced(tree):
        return tree
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)
