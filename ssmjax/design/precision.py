"""A reduced model that is made in float64 on the host, and used in float32 on a device."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ssmjax.errors import InputError
from ssmjax.modal import ReducedModel, project
from ssmjax.numerics import IndicesLike, is_eager, is_traced
from ssmjax.selection import Selection
from ssmjax.system import System, require_system

Modes = IndicesLike | Selection | ReducedModel

_BUILD_IT_HERE = (
    "Pass a function that builds the system from Python numbers and NumPy arrays, such as "
    "`lambda: models.beam(thickness=7e-3)`."
)


def host_device() -> jax.Device | None:
    """This process's CPU, or None if `JAX_PLATFORMS` has left it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def _narrow(leaf: PyTree) -> PyTree:
    """A 32-bit NumPy copy of an array, unless that would lose its largest entry."""
    if not eqx.is_array(leaf):
        return leaf
    array = np.asarray(leaf)
    if array.dtype.kind != "f":
        return array.astype(np.int32) if array.dtype == np.int64 else array
    largest, limits = np.abs(array).max(initial=0), np.finfo(np.float32)
    if largest > float(limits.max) or 0 < largest < float(limits.tiny):
        raise InputError(
            f"The reduced model holds a coefficient of {largest:.1e}, which is outside the range "
            "of float32. Choose units that bring the masses and displacements nearer to one."
        )
    return array.astype(np.float32)


def _require_eager(tree: PyTree) -> None:
    if is_traced(tree) or not is_eager():
        raise InputError(
            "`project_float32` moves a model between devices, so it cannot be called under "
            "`jit`, `vmap`, `grad` or `sweep`. Call it outside them, and pass the model in."
        )


def project_float32(
    system: System | Callable[[], System],
    modes: Modes | Callable[[System], Modes],
    *,
    device: jax.Device | None = None,
) -> ReducedModel:
    """`project` in float64 on the host's CPU, with the result in float32 on a device.

    A finite-element model's modes are lost in float32, while its reduced model is not. This works
    whether `jax_enable_x64` is on or off, and leaves it as it was.

    Args:
        system: A function of no arguments that builds the system, and is called with float64
            turned on. A system that is already in float64 may be passed as it is.
        modes: Mode indices or a selection. Or a function, also called in float64, that takes the
            system and returns one of those or a reduced model.
        device: Where to put the model. The default is JAX's default device.

    >>> import ssmjax as sj
    >>> model = project_float32(lambda: sj.models.beam(), [0, 1, 2, 3, 4, 20, 21])
    >>> print(model.frequencies.dtype, f"{model.frequencies[0]:.3f}")
    float32 14.507
    """
    _require_eager(system)
    host = host_device()
    with jax.enable_x64(True), jax.default_device(host):
        full = system() if callable(system) else system
        require_system(full, "project_float32")
        _require_eager(full)
        if full.mass.dtype != jnp.float64:
            raise InputError(
                f"The system is in {full.mass.dtype}, so its digits are already lost. "
                + _BUILD_IT_HERE
            )
        arrays, rest = eqx.partition(full, eqx.is_array)
        full = eqx.combine(jax.device_put(arrays, host), rest)
        chosen = modes(full) if callable(modes) else modes
        if callable(modes) and isinstance(chosen, ReducedModel):
            model = chosen
        else:
            model = project(full, chosen)

    if model.force.programs:
        # A function's program keeps the dtype that it was traced in, so trace it again.
        if not callable(system):
            raise InputError(f"This system's force is fixed in float64. {_BUILD_IT_HERE}")
        with jax.enable_x64(False), jax.default_device(host):
            pairs = zip(full.force.programs, system().force.programs, strict=True)
        # The cubic terms of a sum have become tensors.
        left = list(map(jax.tree.structure, model.force.programs))
        again = [narrow for wide, narrow in pairs if jax.tree.structure(wide) in left]
        model = eqx.tree_at(lambda m: m.force.programs, model, again)
    arrays, rest = eqx.partition(jax.tree.map(_narrow, model), eqx.is_array)
    return eqx.combine(jax.device_put(arrays, device), rest)
