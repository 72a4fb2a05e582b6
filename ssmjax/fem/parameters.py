"""Checks that the finite-element models share."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssmjax.errors import InputError
from ssmjax.forces import Rayleigh
from ssmjax.numerics import is_traced, real_array, real_scalar, require_positive


def arrays_for(*values: Any) -> Any:
    """NumPy for known values, since each eager operation of JAX compiles a program."""
    return jnp if is_traced(values) else np


def as_dtype(value: Any, dtype: Any) -> Any:
    return arrays_for(value).asarray(value, dtype)


def model_dtype(*parameters: Any) -> Any:
    """The widest float type among the arrays given. Python numbers follow it."""
    leaves = jax.tree.leaves(parameters)
    typed = [x.dtype for x in leaves if hasattr(x, "dtype") and not getattr(x, "weak_type", False)]
    floats = [dtype for dtype in typed if dtype.kind == "f" and dtype.itemsize >= 4]
    return jax.dtypes.canonicalize_dtype(max(floats, key=lambda d: d.itemsize, default=float))


def positive_scalars(dtype: Any, **values: Any) -> list[Float[Array, ""]]:
    scalars = {name: real_scalar(value, name) for name, value in values.items()}
    for name, value in scalars.items():
        require_positive(value, name)
    return [as_dtype(value, dtype) for value in scalars.values()]


def element_thickness(thickness: Any, shape: tuple[int, ...], dtype: Any) -> Float[Array, "..."]:
    """One thickness for each element of a mesh of that shape."""
    thickness = as_dtype(real_array(thickness, "thickness"), dtype)
    if thickness.shape == (math.prod(shape),):
        thickness = thickness.reshape(shape)
    if thickness.shape not in ((), shape):
        raise InputError(
            f"thickness has shape {thickness.shape}, but the elements have shape {shape}. Give "
            "one number or one for each element, or change `elements`."
        )
    require_positive(thickness, "thickness")
    return arrays_for(thickness).broadcast_to(thickness, shape)


def viscous_damping(damping_modulus: Any, youngs_modulus: Float[Array, ""]) -> Rayleigh:
    """The linear damping of a Kelvin-Voigt material."""
    modulus = as_dtype(real_scalar(damping_modulus, "damping_modulus"), youngs_modulus.dtype)
    require_positive(modulus, "damping_modulus", or_zero=True)
    return Rayleigh(stiffness=modulus / youngs_modulus)


def all_positive(*values: Float[Array, "..."]) -> Bool[Array, ""]:
    """The same check for traced values, where it can only turn the result into NaN."""
    return jnp.stack([(value > 0).all() for value in values]).all()
