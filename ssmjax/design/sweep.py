"""One function over many designs: `vmap` within a device, and sharding across devices."""

import functools
import hashlib
import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from ssmjax.design.evaluation import TRACING_ERRORS
from ssmjax.design.precision import host_device
from ssmjax.design.variables import is_number_list
from ssmjax.errors import InputError, warn
from ssmjax.forces import Program, Structure
from ssmjax.numerics import AnyArray, is_eager, is_traced, whole_number
from ssmjax.progress import counter

# The memory that a chunk may fill on a device that does not report its own, and its most designs.
_MEMORY = 2**30
_LARGEST_CHUNK = 4096
_SHARED, _SPLIT = PartitionSpec(), PartitionSpec("designs")


# Keyed on a function's structure, compiled code is reused by a new lambda, and is never stale after
# a change to a global that the function reads.
@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _run(
    program: Structure, mesh: Mesh, in_turn: bool, constants: list[Array], chunk: list[Array]
) -> list[Array]:
    def together(*arrays: Array) -> list[Array]:
        def one(design: Sequence[Array]) -> list[Array]:
            return program.run(*arrays[: len(constants)], *design)

        designs = arrays[len(constants) :]
        return jax.lax.map(one, designs) if in_turn else jax.vmap(one)(designs)

    def on_one_device(constants: list[Array], share: list[Array]) -> list[Array]:
        if mesh.devices.flat[0].platform != "cpu":
            return together(*constants, *share)
        return Program.trace(together, *constants, *share).factorising_singly()(*constants, *share)

    # Solvers' loops start from values that all devices share, which `check_vma` would refuse.
    spread = jax.shard_map(mesh=mesh, in_specs=(_SHARED, _SPLIT), out_specs=_SPLIT, check_vma=False)
    return spread(on_one_device)(constants, chunk)


def _designs(parameters: PyTree) -> tuple[list[AnyArray], PyTreeDef]:
    """The parameters as arrays that have one leading axis in common."""
    leaves, structure = jax.tree.flatten(parameters, is_leaf=is_number_list)
    try:
        leaves = [leaf if eqx.is_array(leaf) else np.asarray(leaf) for leaf in leaves]
    except ValueError as error:
        raise InputError("The parameters have rows of unequal length. Pad them.") from error
    if any(isinstance(leaf, np.ndarray) and leaf.dtype.kind not in "biufc" for leaf in leaves):
        raise InputError(
            "The parameters must be arrays of numbers. Set anything else, such as the supports, "
            "inside the function, and call `sweep` once for each choice."
        )
    if len({leaf.shape[:1] for leaf in leaves}) != 1 or not leaves[0].ndim:
        raise InputError(
            f"The parameters have shapes {[leaf.shape for leaf in leaves]}. Give each a leading "
            "axis with one entry for each design, and set what is fixed inside the function."
        )
    return leaves, structure


def _trace(
    function: Callable[[PyTree], PyTree], leaves: list[AnyArray], structure: PyTreeDef
) -> tuple[Program, PyTree, PyTree]:
    """The program for one design, the shapes of its arrays, and the rest of its result."""
    if not callable(function):
        raise InputError("`sweep` takes the function first, and then the parameters.")
    design = [
        jax.ShapeDtypeStruct(leaf.shape[1:], jax.dtypes.canonicalize_dtype(leaf.dtype, True))
        for leaf in leaves
    ]

    def flat(*design: PyTree) -> PyTree:
        # As under `vmap`, a plain number in the result is repeated for each design.
        result = function(structure.unflatten(design))
        return jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array_like(x) else x, result)

    try:
        traced, shapes, static = eqx.filter_make_jaxpr(flat)(*design)
        return Program(traced), shapes, static
    except TRACING_ERRORS as error:
        raise InputError(
            f"JAX could not trace the function: {str(error).splitlines()[0]} Write it with "
            "`jax.numpy` and `jnp.where`, and return arrays, not `float(...)`."
        ) from error


def _on_this_host(
    program: Structure,
    mesh: Mesh,
    constants: list,
    leaves: list,
    chunks: np.ndarray,
    progress: bool,
) -> tuple[list[np.ndarray], np.ndarray]:
    """The results of the designs with the indices `chunks`, and which of them raised an error."""
    constants = jax.device_put(constants, NamedSharding(mesh, _SHARED))
    indices, size = chunks.ravel(), chunks.shape[1]
    kinds = program.run.results
    results = [
        np.full((chunks.size, *k.shape), np.nan if k.dtype.kind in "fc" else 0, k.dtype)
        for k in kinds
    ]
    raised = np.zeros(chunks.size, bool)

    def fill(places: np.ndarray) -> None:
        chunk = [leaf[np.resize(indices[places], size)] for leaf in leaves]
        chunk = jax.device_put(chunk, NamedSharding(mesh, _SPLIT))
        try:
            pieces = jax.device_get(_run(program, mesh, False, constants, chunk))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if not program.has_callbacks or "callback" not in str(error).lower():
                raise
            # A runtime check, such as diffrax's, stops its whole chunk. Bisect for the culprits.
            raised[places] = len(places) == 1
            for half in np.array_split(places, 2) if len(places) > 1 else ():
                fill(half)
        else:
            for result, piece in zip(results, pieces, strict=True):
                result[places] = piece[: len(places)]

    count = len(np.unique(indices))
    with counter("sweep", count, "design", progress) as advance:
        for start in range(0, count, size):
            places = np.arange(start, min(start + size, count))
            fill(places)
            advance(len(places), "")
    return results, raised


def _require_same_designs(leaves: list[AnyArray]) -> None:
    arrays = (leaf for leaf in leaves if isinstance(leaf, np.ndarray))
    digest = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()
    digests = multihost_utils.process_allgather(np.frombuffer(digest, np.uint8))
    if np.any(digests != digests[0]):
        raise InputError(
            "The processes were given different parameters. Pass all the designs to each "
            "process, or `devices=jax.local_devices()` for a sweep of its own."
        )


def sweep(
    function: Callable[[PyTree], PyTree],
    parameters: PyTree,
    *,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool = True,
) -> PyTree:
    """`function` of each design along the leading axis of `parameters`, stacked as by `vmap`.

    A design that fails is NaN, with a false `converged`, and spoils no other. The results are
    gathered in the host's memory. Under `jax.distributed` every process makes the same call,
    computes its share, and gets all the results.

    Args:
        chunk_size: The most designs that one device works on at a time. The default follows from
            the size of the function's intermediate values.
        devices: The default is all of `jax.devices()`.
        progress: Show a bar after two seconds, or in a log a line now and then.

    >>> sweep(lambda p: p["a"] * p["b"], {"a": [1.0, 2.0], "b": [3.0, 4.0]}).tolist()
    [3.0, 8.0]
    """
    leaves, structure = _designs(parameters)
    count = len(leaves[0])
    devices = jax.devices() if devices is None else devices
    listed = isinstance(devices, Sequence) and all(isinstance(d, jax.Device) for d in devices)
    local = [d for d in devices if d.process_index == jax.process_index()] if listed else []
    if not local:
        raise InputError("devices holds no device of this process. Pass a list of `jax.devices()`.")
    whole, shapes, static = _trace(function, leaves, structure)
    lifted, constants = whole.lifted(literals=False)
    traced = is_traced((leaves, constants)) or not is_eager()
    program = Structure(lifted, differentiated=traced)
    if chunk_size is None:
        memory = (local[0].memory_stats() or {}).get("bytes_limit", _MEMORY)
        chunk_size = min(max(memory // (1 + lifted.footprint()), 1), _LARGEST_CHUNK)
    chunk_size = whole_number(chunk_size, "chunk_size")

    shared = not traced and len(local) < len(devices)
    share = math.ceil(count / jax.process_count()) if shared else count
    first = jax.process_index() * share if shared else 0
    # A derivative's factorisations are made later, and so must find no batch to form on a CPU.
    in_turn = traced and local[0].platform == "cpu"
    mesh = Mesh(np.array(local[: 1 if in_turn else max(share, 1)]), ("designs",))
    # Equal chunks, padded with copies of the last design, need one compilation.
    rounds = math.ceil(share / (chunk_size * mesh.size))
    size = mesh.size * math.ceil(share / max(rounds * mesh.size, 1))
    last = min(first + share, count) - 1
    chunks = np.minimum(first + np.arange(rounds * size), last).reshape(rounds, size)

    if not count:
        results = [jnp.zeros((0, *kind.shape), kind.dtype) for kind in lifted.results]
    elif traced:
        run = jax.checkpoint(functools.partial(_run, program, mesh, in_turn, constants))
        stacked = jax.lax.map(run, [jnp.asarray(leaf)[chunks] for leaf in leaves])
        results = [x.reshape(chunks.size, *x.shape[2:])[:count] for x in stacked]
    else:
        key = jax.dtypes.prng_key
        leaves = [leaf if jnp.issubdtype(leaf.dtype, key) else np.asarray(leaf) for leaf in leaves]
        if shared:
            _require_same_designs(leaves)
        found = _on_this_host(program, mesh, constants, leaves, chunks, progress and not first)
        found = jax.tree.map(lambda x: x[:share], found)
        if shared:
            found = multihost_utils.process_allgather(found, tiled=True)
        arrays, failed = found
        with jax.default_device(host_device()):
            results = [jnp.asarray(x[:count]) for x in arrays]
        if raised := np.flatnonzero(failed[:count]).tolist():
            warn(
                f"{len(raised)} designs raised an error and are NaN, from index {raised[0]}. Call "
                "the function on one of them to see the cause."
            )
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), results), static)
