"""Control flow, in Python and NumPy when values are known, and on the device when they are traced.

Everything above the corrector is written once, against a `Flow`, and `flow_for` makes the choice.
An eager call then compiles only the corrector, grows its arrays, reports progress and can be
interrupted.
"""

import abc
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ssmjax.numerics.arrays import select
from ssmjax.numerics.tracing import array_module, detach, is_eager

T = TypeVar("T")


class Flow(abc.ABC):
    """Attributes:
    xp: The array module.
    grows: Whether the shape of an array may depend on values.
    """

    xp: Any
    grows: bool

    def arrays(self, tree: Any) -> Any:
        """The values of a tree, without derivatives, as arrays of this flow."""
        return jax.tree.map(self.xp.asarray, detach(tree))

    def stack(self, items: list[T]) -> T:
        return jax.tree.map(lambda *leaves: self.xp.stack(leaves), *items)

    @abc.abstractmethod
    def repeat_while(
        self, condition: Callable[[T], Any], body: Callable[[T], T], state: T
    ) -> T: ...

    @abc.abstractmethod
    def for_each(self, body: Callable[[T, Any], tuple[T, Any]], state: T, items: Any) -> list:
        """The outputs of a scan, as a list. When traced, `body` is compiled only once."""

    @abc.abstractmethod
    def map(self, function: Callable[[Any], T], items: Any) -> T:
        """The stacked outputs for each row of `items`, of which there is at least one."""

    @abc.abstractmethod
    def positions(self, mask: Any, capacity: int) -> tuple[Any, Any]:
        """Where `mask` holds, and which of those entries are real: traced ones are padded."""

    @abc.abstractmethod
    def new_list(self, blank: Any, capacity: int) -> Any:
        """A list of trees like `blank`. A traced one is a stack of fixed length."""

    @abc.abstractmethod
    def store(self, items: Any, length: Any, item: Any) -> Any:
        """Cut the list to this length, with `item` as its last."""


class Eager(Flow):
    xp, grows = np, True

    def repeat_while(self, condition: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        # Both sides of a `select` are computed, and the unwanted one may divide by zero.
        with np.errstate(all="ignore"):
            while condition(state):
                state = body(state)
        return state

    def for_each(self, body: Callable[[T, Any], tuple[T, Any]], state: T, items: Any) -> list:
        outputs = []
        with np.errstate(all="ignore"):
            for index in range(len(jax.tree.leaves(items)[0])):
                state, output = body(state, take(items, index))
                outputs.append(output)
        return outputs

    def map(self, function: Callable[[Any], T], items: Any) -> T:
        return self.stack(self.for_each(lambda _, item: (None, function(item)), None, items))

    def positions(self, mask: Any, capacity: int) -> tuple[Any, Any]:
        found = np.flatnonzero(mask)
        return found, np.ones(len(found), bool)

    def new_list(self, blank: Any, capacity: int) -> list:
        return [blank]

    def store(self, items: list, length: Any, item: Any) -> list:
        items[max(length - 1, 0) :] = [item]
        return items


def _strong(tree: T) -> T:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), tree)


def _like(tree: T, model: T) -> T:
    """A loop's state keeps its types, whatever mix of Python numbers and arrays made it."""
    return jax.tree.map(lambda leaf, old: jnp.asarray(leaf).astype(old.dtype), tree, model)


class Traced(Flow):
    xp, grows = jnp, False

    def repeat_while(self, condition: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
        return jax.lax.while_loop(condition, lambda old: _like(body(old), old), _strong(state))

    def for_each(self, body: Callable[[T, Any], tuple[T, Any]], state: T, items: Any) -> list:
        def step(old: T, item: Any) -> tuple[T, Any]:
            new, output = body(old, item)
            return _like(new, old), output

        stacked = jax.lax.scan(step, _strong(state), items)[1]
        return [take(stacked, index) for index in range(len(jax.tree.leaves(items)[0]))]

    def map(self, function: Callable[[Any], T], items: Any) -> T:
        return jax.lax.map(function, items)

    def positions(self, mask: Any, capacity: int) -> tuple[Any, Any]:
        return jnp.flatnonzero(mask, size=capacity), jnp.arange(capacity) < mask.sum()

    def new_list(self, blank: T, capacity: int) -> T:
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (capacity, *np.shape(x))), blank)

    def store(self, items: T, length: Any, item: T) -> T:
        def one(column: Any, value: Any) -> Any:
            return column.at[jnp.maximum(length - 1, 0)].set(value, mode="drop")

        return jax.tree.map(one, items, _like(item, items))


def flow_for(*trees: Any) -> Flow:
    return Eager() if is_eager(trees) else Traced()


def either(condition: Any, chosen: Callable[[], T], other: Callable[[], T]) -> T:
    """`select`, for alternatives that are worth computing only if they may be needed."""
    if isinstance(condition, bool | np.bool_):
        return chosen() if condition else other()
    return select(condition, chosen(), other())


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: array_module(leaf, index).asarray(leaf)[index], tree)
