"""Work on many elements at once, in chunks that bound the memory."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from ssmjax.numerics import chunk_scale

# On a CPU, a chunk holds about this many numbers.
_CHUNK_ENTRIES = 2**19


def _chunk_count(count: int, entries: int) -> int:
    return -(-count // max(1, _CHUNK_ENTRIES * chunk_scale() // entries))


def _in_chunks(tree: PyTree, entries: int, mode: str, **fill: int) -> PyTree:
    """Each leaf's rows in equal chunks, the last filled up as `jnp.pad` is told."""

    def split(leaf: Array) -> Array:
        chunks = _chunk_count(len(leaf), entries)
        padding = [(0, -len(leaf) % chunks)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, padding, mode, **fill).reshape(chunks, -1, *leaf.shape[1:])

    return jax.tree.map(split, tree)


def map_over_elements(function: Callable[..., PyTree], *rows: PyTree, entries: int) -> PyTree:
    """`vmap(function)(*rows)`, in chunks of elements that are each `entries` numbers big."""
    count = len(jax.tree.leaves(rows)[0])
    if _chunk_count(count, entries) == 1:
        return jax.vmap(function)(*rows)
    step = jax.checkpoint(lambda chunk: jax.vmap(function)(*chunk))
    results = jax.lax.map(step, _in_chunks(rows, entries, mode="edge"))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


def sum_over_elements(
    add: Callable[[PyTree, PyTree, Int[Array, "chunk ..."]], PyTree],
    total: PyTree,
    properties: PyTree,
    places: Int[Array, "elements ..."],
    nowhere: int,
    entries: int,
) -> PyTree:
    """Fold `add(total, properties, places)` over chunks of elements, each `entries` numbers big.

    The last chunk is filled with copies of an element whose `places` are all `nowhere`.
    """
    if _chunk_count(len(places), entries) == 1:
        return add(total, properties, places)
    properties = _in_chunks(properties, entries, mode="edge")
    places = _in_chunks(places, entries, "constant", constant_values=nowhere)
    step = jax.checkpoint(lambda total, chunk: (add(total, *chunk), None))
    return jax.lax.scan(step, total, (properties, places))[0]
