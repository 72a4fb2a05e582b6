"""Control flow, in Python and NumPy when values are known, and on the device when they are traced.

The decisions of a continuation are written once, against a `Flow`, and `flow_for` makes the choice.
An eager call then compiles only its corrector, grows its arrays, reports progress and can be
interrupted. Arrays are rearranged by the same rule, since on known values JAX would compile a
program for each shape. The arithmetic of an algorithm belongs in a kernel, not here.
"""

import abc
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from ssmjax.numerics.arrays import select
from ssmjax.numerics.tracing import AnyArray, array_module, detach, is_eager, to_host

# One number of either flow.
Real: TypeAlias = Float[AnyArray, ""] | np.floating | float
Whole: TypeAlias = Int[AnyArray, ""] | np.integer | int
Flag: TypeAlias = Bool[AnyArray, ""] | np.bool_ | bool

T = TypeVar("T")
Out = TypeVar("Out")


class Flow(abc.ABC):
    """Loops and lists that work alike on known and on traced values.

    Attributes:
        xp: The array module.
        grows: Whether the shape of an array may depend on values.
    """

    xp: ModuleType
    grows: bool

    def arrays(self, tree: T) -> T:
        """The values of a tree, without derivatives, as arrays of this flow."""
        return jax.tree.map(self.xp.asarray, detach(tree))

    @abc.abstractmethod
    def repeat_while(self, condition: Callable[[T], Flag], body: Callable[[T], T], state: T) -> T:
        """The state once `body` has been applied for as long as the condition holds."""

    @abc.abstractmethod
    def for_each(self, body: Callable[[T, Any], tuple[T, Out]], state: T, items: Any) -> list[Out]:
        """The outputs of a scan, as a list. When traced, `body` is compiled only once."""

    @abc.abstractmethod
    def scan(self, body: Callable[[T, PyTree], tuple[T, Out]], state: T, items: PyTree) -> Out:
        """The same outputs, stacked. There is at least one item."""

    @abc.abstractmethod
    def map(self, function: Callable[[Any], Any], items: Any) -> Any:
        """The stacked outputs for each row of `items`, of which there is at least one."""

    @abc.abstractmethod
    def positions(self, mask: AnyArray, capacity: int) -> tuple[AnyArray, AnyArray]:
        """Where `mask` holds, and which of those entries are real: traced ones are padded."""

    @abc.abstractmethod
    def new_list(self, blank: T, capacity: int) -> Any:
        """A list of trees like `blank`. A traced one is a stack of fixed length."""

    @abc.abstractmethod
    def store(self, items: Any, length: Whole, item: T) -> Any:
        """Cut the list to this length, with `item` as its last."""


class Eager(Flow):
    xp, grows = np, True

    def repeat_while(self, condition: Callable[[T], Flag], body: Callable[[T], T], state: T) -> T:
        # Both sides of a `select` are computed, and the unwanted one may divide by zero.
        with np.errstate(all="ignore"):
            while condition(state):
                state = body(state)
        return state

    def for_each(self, body: Callable[[T, Any], tuple[T, Out]], state: T, items: Any) -> list[Out]:
        outputs = []
        with np.errstate(all="ignore"):
            for index in range(len(jax.tree.leaves(items)[0])):
                state, output = body(state, take(items, index))
                outputs.append(output)
        return outputs

    def scan(self, body: Callable[[T, PyTree], tuple[T, Out]], state: T, items: PyTree) -> Out:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *self.for_each(body, state, items))

    def map(self, function: Callable[[Any], Any], items: Any) -> Any:
        return self.scan(lambda _, item: (None, function(item)), None, items)

    def positions(self, mask: AnyArray, capacity: int) -> tuple[AnyArray, AnyArray]:
        found = np.flatnonzero(mask)
        return found, np.ones(len(found), bool)

    def new_list(self, blank: T, capacity: int) -> list[T]:
        return [blank]

    def store(self, items: list[T], length: Whole, item: T) -> list[T]:
        items[max(int(length) - 1, 0) :] = [item]
        return items


def _strong(tree: T) -> T:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), tree)


def _like(tree: T, model: T) -> T:
    """A loop's state keeps its types, whatever mix of Python numbers and arrays made it."""
    return jax.tree.map(lambda leaf, old: jnp.asarray(leaf).astype(old.dtype), tree, model)


class Traced(Flow):
    xp, grows = jnp, False

    def repeat_while(self, condition: Callable[[T], Flag], body: Callable[[T], T], state: T) -> T:
        return jax.lax.while_loop(condition, lambda old: _like(body(old), old), _strong(state))

    def scan(self, body: Callable[[T, PyTree], tuple[T, Out]], state: T, items: PyTree) -> Out:
        def step(old: T, item: object) -> tuple[T, Out]:
            new, output = body(old, item)
            return _like(new, old), output

        return jax.lax.scan(step, _strong(state), items)[1]

    def for_each(self, body: Callable[[T, Any], tuple[T, Out]], state: T, items: Any) -> list[Out]:
        stacked = self.scan(body, state, items)
        return [take(stacked, index) for index in range(len(jax.tree.leaves(items)[0]))]

    def map(self, function: Callable[[Any], Any], items: Any) -> Any:
        return jax.lax.map(function, items)

    def positions(self, mask: AnyArray, capacity: int) -> tuple[AnyArray, AnyArray]:
        # `flatnonzero` would compile a dozen kernels.
        here = jnp.where(mask, jnp.arange(len(mask)), len(mask))
        found = jnp.sort(jnp.pad(here, (0, capacity), constant_values=len(mask)))[:capacity]
        return found % len(mask), found < len(mask)

    def new_list(self, blank: T, capacity: int) -> T:
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (capacity, *np.shape(x))), blank)

    def store(self, items: T, length: Whole, item: T) -> T:
        place, item = jnp.maximum(length - 1, 0), _like(item, items)
        return jax.tree.map(lambda column, x: column.at[place].set(x, mode="drop"), items, item)


def flow_for(*trees: object) -> Flow:
    """The eager flow, unless `jit` or `vmap` hides the values."""
    return Eager() if is_eager(trees) else Traced()


def either(condition: Flag, chosen: Callable[[], T], other: Callable[[], T]) -> T:
    """`select`, for alternatives that are worth computing only if they may be needed."""
    if isinstance(condition, bool | np.bool_):
        return chosen() if condition else other()
    return select(condition, chosen(), other())


def take(tree: T, index: Whole | slice) -> T:
    """The same rows of every leaf."""
    return jax.tree.map(lambda leaf: array_module(leaf, index).asarray(leaf)[index], tree)


def concatenate(parts: Sequence[AnyArray], axis: int = 0) -> AnyArray:
    parts = to_host(parts)
    return array_module(*parts).concatenate(parts, axis)


def stack(parts: Sequence[AnyArray | Real]) -> AnyArray:
    parts = to_host(parts)
    return array_module(*parts).stack(parts)


def masked(mask: AnyArray, values: AnyArray) -> AnyArray:
    """NaN in the rows where `mask` is false. Unlike with `nan_unless`, their derivative is zero."""
    mask, values = to_host((mask, values))
    mask = mask.reshape(mask.shape + (1,) * (values.ndim - mask.ndim))
    return array_module(mask, values).where(mask, values, np.nan)
