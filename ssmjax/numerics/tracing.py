"""Telling known values from traced ones, so that one code serves eager calls and `jit` alike."""

import functools
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from ssmjax.errors import InputError

# An array on the device, or one on the host, where decisions are made.
AnyArray: TypeAlias = Array | np.ndarray
T = TypeVar("T")


def concrete(value: object) -> np.ndarray | None:
    """The value on the host, or None under `jit` and `vmap`. It sees through `grad`."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def is_traced(tree: PyTree) -> bool:
    """Whether any transformation, differentiation included, is following a leaf."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def on_device(value: PyTree, dtype: DTypeLike | None = None) -> Array:
    """`jnp.asarray`, which would compile a program for each new shape of a known value."""
    alike = isinstance(value, jax.Array) and (dtype is None or dtype == value.dtype)
    if alike and not value.weak_type:
        return value
    if alike or is_traced(value):
        return jnp.asarray(value, dtype)
    known = np.asarray(value, dtype)
    with jax.ensure_compile_time_eval():
        return jax.device_put(known.astype(jax.dtypes.canonicalize_dtype(known.dtype), copy=False))


def is_eager(tree: PyTree = None) -> bool:
    """Whether Python can branch on what is computed from `tree`."""
    # Inside `jit` even an operation on constants is staged, so ask a fresh one too.
    leaves = [*jax.tree.leaves(tree), jax.lax.neg(np.float32(1))]
    tracers = (leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer))
    return all(tracer.to_concrete_value() is not None for tracer in tracers)


def detach(tree: T) -> T:
    """The same values with no derivatives, as plain arrays where they are known."""

    def one(leaf: PyTree) -> PyTree:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        value = leaf.to_concrete_value()
        return jax.lax.stop_gradient(leaf) if value is None else value

    return jax.tree.map(one, tree)


def cast(tree: T, dtype: DTypeLike) -> T:
    """Convert every real floating-point leaf."""

    def one(leaf: PyTree) -> PyTree:
        floating = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return on_device(leaf, dtype) if floating else leaf

    return jax.tree.map(one, tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def refuse_derivative(message: str, tree: PyTree) -> PyTree:
    """The same values. Inside a derivative rule, this refuses a second derivative."""
    return tree


@refuse_derivative.defjvp
def _refuse_derivative_jvp(message: str, primals: tuple, tangents: tuple) -> tuple:
    raise InputError(message)


def array_module(*arrays: object) -> Any:
    """`jax.numpy` if any of these is JAX's, and otherwise NumPy, which compiles nothing."""
    for array in arrays:
        if type(array) is not np.ndarray and isinstance(array, jax.Array):
            return jnp
    return np


def to_host(tree: PyTree) -> PyTree:
    """The tree in NumPy, unless a transformation follows any of it."""
    if is_traced(tree):
        return tree
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)
