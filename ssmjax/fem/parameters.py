"""Checks that the finite-element models share."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ssmjax.errors import InputError
from ssmjax.forces import Rayleigh
from ssmjax.numerics import (
    RealLike,
    ScalarLike,
    on_device,
    real_array,
    real_scalar,
    require_positive,
)


def model_dtype(*parameters: PyTree) -> np.dtype:
    """The widest float type among the arrays given. Python numbers follow it."""
    leaves = jax.tree.leaves(parameters)
    typed = [x.dtype for x in leaves if hasattr(x, "dtype") and not getattr(x, "weak_type", False)]
    floats = [dtype for dtype in typed if dtype.kind == "f" and dtype.itemsize >= 4]
    return jax.dtypes.canonicalize_dtype(max(floats, key=lambda d: d.itemsize, default=float))


def positive_scalars(dtype: np.dtype, **values: ScalarLike) -> list[Float[Array, ""]]:
    scalars = {name: real_scalar(value, name) for name, value in values.items()}
    for name, value in scalars.items():
        require_positive(value, name)
    return [on_device(value, dtype) for value in scalars.values()]


def element_thickness(
    thickness: RealLike, shape: tuple[int, ...], dtype: np.dtype
) -> Float[Array, "..."]:
    """One thickness for all the elements of a mesh of that shape, or one for each."""
    thickness = on_device(real_array(thickness, "thickness"), dtype)
    if thickness.shape not in ((), shape, (math.prod(shape),)):
        raise InputError(
            f"thickness has shape {thickness.shape}, but the elements have shape {shape}. Give "
            "one number or one for each element, or change `elements`."
        )
    require_positive(thickness, "thickness")
    return thickness


def viscous_damping(damping_modulus: ScalarLike, youngs_modulus: Float[Array, ""]) -> Rayleigh:
    """The linear damping of a Kelvin-Voigt material."""
    modulus = on_device(real_scalar(damping_modulus, "damping_modulus"), youngs_modulus.dtype)
    require_positive(modulus, "damping_modulus", or_zero=True)
    return Rayleigh(stiffness=modulus / youngs_modulus)


def all_positive(*values: Float[Array, "..."]) -> Bool[Array, ""]:
    """The same check for traced values, where it can only turn the result into NaN."""
    return jnp.stack([(value > 0).all() for value in values]).all()
