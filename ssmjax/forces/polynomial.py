"""Quadratic and cubic forces given by their tensors."""

from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float, Int

from ssmjax.errors import InputError
from ssmjax.forces.force import Force, Tensors, Vector
from ssmjax.forces.taylor import taylor_tensor
from ssmjax.numerics import (
    AnyArray,
    MatrixLike,
    Operator,
    RealLike,
    concrete,
    full_precision,
    kernel,
    on_device,
    real_array,
)


class SparseTensor(eqx.Module):
    """Subscripts from 0 and their values. Repeated subscripts add up."""

    indices: Int[Array, "entries order"]
    values: Float[Array, " entries"]
    size: int | None = eqx.field(static=True, default=None)


Tensor = Float[Array, "n n ..."] | SparseTensor
TensorLike: TypeAlias = MatrixLike | SparseTensor | None


def _from_subscripts(
    indices: Any, values: RealLike, order: int, name: str, size: int | None
) -> Tensor:
    values = real_array(values, name)
    known = concrete(indices)
    indices = indices if known is None else known
    if values.size == 0:
        indices = np.zeros((0, order), np.int32)
    if indices.shape != (values.size, order) or indices.dtype.kind not in "iu":
        raise InputError(
            f"{name} has {values.size} values, so it needs integer subscripts of shape "
            f"{(values.size, order)}, not {indices.dtype} of shape {indices.shape}."
        )
    if known is not None and known.size and known.min() < 0:
        raise InputError(f"{name} has a negative subscript. Subscripts start at 0.")
    return SparseTensor(on_device(indices, np.int32), values.reshape(-1), size)


def _as_tensor(value: Any, order: int, name: str) -> Tensor | None:
    if value is None or isinstance(value, SparseTensor):
        return value
    if isinstance(value, tuple) and len(value) == 2 and np.ndim(value[1]) == 1:
        return _from_subscripts(value[0], value[1], order, name, None)
    sparse = scipy.sparse.issparse(value)
    if not sparse and not isinstance(value, BCOO):
        value = real_array(value, name)
    size = value.shape[0] if value.shape else 0
    if sparse and value.shape == (size, size ** (order - 1)):
        value = scipy.sparse.coo_array(value).reshape((size,) * order)
    of_state = isinstance(value, jax.Array) and value.shape == (size, *[2 * size] * (order - 1))
    if value.shape != (size,) * order and not of_state:
        raise InputError(
            f"{name} has shape {value.shape}. Pass {order} axes, each as long as the number of "
            "DOFs, or a tuple (subscripts, values)."
        )
    if sparse:
        entries = value.tocoo()
        return _from_subscripts(np.stack(entries.coords, 1), entries.data, order, name, size)
    if isinstance(value, BCOO):
        stored = (value.indices < size).all(axis=1)  # BCOO pads with out-of-range indices.
        indices, data = jnp.minimum(value.indices, size - 1), jnp.where(stored, value.data, 0)
        return _from_subscripts(indices, data, order, name, size)
    return value


def _takes_velocity(tensor: Tensor | None, order: int) -> bool:
    return isinstance(tensor, AnyArray) and tensor.shape[-1] > tensor.shape[-order]


def _contract(tensor: Tensor, q: Vector, v: Vector | None) -> Vector:
    if isinstance(tensor, SparseTensor):
        terms = tensor.values
        for column in tensor.indices.T[1:]:
            terms = terms * q[column]
        return jnp.zeros(q.shape, terms.dtype).at[tensor.indices[:, 0]].add(terms)
    if _takes_velocity(tensor, tensor.ndim):
        q = jnp.append(q, jnp.zeros_like(q) if v is None else jnp.asarray(v))
    while tensor.ndim > 1:
        tensor = tensor @ q
    return tensor


class Polynomial(Force):
    """`S_k = quadratic_kij q_i q_j + cubic_kijl q_i q_j q_l`, summed over all i, j and l.

    A tensor need not be symmetric. It is a dense array, a JAX `BCOO`, a SciPy `coo_array`, a
    SciPy matrix unfolded to shape `(n, n**2)` or `(n, n**3)`, or a tuple `(subscripts, values)`
    with one row of subscripts, from 0, for each value. A dense tensor whose later axes have
    length `2 n` holds velocities too: it acts on `q` followed by `v`.

    >>> duffing = Polynomial(cubic=([[0, 0, 0, 0]], [0.5]))
    >>> float(duffing(jnp.array([2.0]))[0])
    4.0
    """

    quadratic: Tensor | None
    cubic: Tensor | None

    def __init__(self, quadratic: TensorLike = None, cubic: TensorLike = None):
        self.quadratic = _as_tensor(quadratic, 3, "The quadratic tensor")
        self.cubic = _as_tensor(cubic, 4, "The cubic tensor")

    @staticmethod
    def of(quadratic: Array, cubic: Array) -> "Polynomial":
        """From computed tensors, in which NaN marks an earlier failure and is no bad input."""
        both = quadratic, cubic
        return eqx.tree_at(
            lambda p: (p.quadratic, p.cubic), Polynomial(), both, is_leaf=lambda x: x is None
        )

    @property
    def _present(self) -> list[Tensor]:
        return [tensor for tensor in (self.quadratic, self.cubic) if tensor is not None]

    @full_precision
    def __call__(self, q: Vector, v: Vector | None = None) -> Vector:
        q = jnp.asarray(q)
        return sum((_contract(tensor, q, v) for tensor in self._present), jnp.zeros_like(q))

    @property
    def uses_velocity(self) -> bool:
        return _takes_velocity(self.quadratic, 3) or _takes_velocity(self.cubic, 4)

    @property
    def is_cubic(self) -> bool:
        return not self.uses_velocity

    @property
    def degrees(self) -> tuple[int, ...]:
        return tuple(k for k, t in enumerate((self.quadratic, self.cubic), 2) if t is not None)

    @property
    def is_rounded(self) -> bool:
        return True

    @property
    def tensors(self) -> Tensors | None:
        quadratic, cubic = self.quadratic, self.cubic
        if self.is_cubic and isinstance(quadratic, AnyArray) and isinstance(cubic, AnyArray):
            return quadratic, cubic
        return None

    def project(self, shapes: Float[Array, "n m"], most: int) -> Force:
        if self.uses_velocity and 2 * shapes.shape[1] <= most:
            return state_polynomial(self, shapes)
        return super().project(shapes, most)

    def in_system(self, mass: Operator, stiffness: Operator) -> Force:
        size = mass.size
        for name, tensor in (("quadratic", self.quadratic), ("cubic", self.cubic)):
            if tensor is None:
                continue
            own = tensor.size if isinstance(tensor, SparseTensor) else len(tensor)
            if own is not None and own != size:
                raise InputError(
                    f"The {name} tensor's shape is for {own} DOFs, but the matrices have {size}. "
                    "Give them on the same DOFs."
                )
            indices = concrete(tensor.indices) if isinstance(tensor, SparseTensor) else None
            if indices is not None and indices.size and indices.max() >= size:
                raise InputError(
                    f"The {name} tensor has subscript {indices.max()}, out of range for {size} "
                    "DOFs. Subscripts start at 0: subtract 1 from MATLAB's."
                )
        return super().in_system(mass, stiffness)


def state_directions(shapes: Float[Array, "n m"]) -> Float[Array, "x 2 n"]:
    """The physical `(q, v)` along each coordinate of the paper's `x = (xi, xi')`."""
    directions = jnp.einsum("ab,nm->ambn", jnp.eye(2, dtype=shapes.dtype), shapes)
    return directions.reshape(-1, 2, len(shapes))


@kernel
def state_polynomial(force: Force, shapes: Float[Array, "n m"]) -> Polynomial:
    """A force that is cubic in `q` and `v` together, as tensors on these shapes."""
    directions = state_directions(shapes)
    return Polynomial.of(
        *(taylor_tensor(lambda x: force(*x), directions, shapes, degree) for degree in (2, 3))
    )
