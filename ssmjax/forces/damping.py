"""Linear damping: the paper's `C`, as a matrix or as a law that is diagonal in the modes."""

import abc
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ssmjax.errors import InputError
from ssmjax.numerics import (
    AnyArray,
    Dense,
    Matrix,
    MatrixLike,
    Operator,
    RealLike,
    ScalarLike,
    as_matrix,
    concrete,
    epsilon,
    full_precision,
    is_traced,
    kernel,
    modal_root,
    on_device,
    operator,
    real_array,
    real_scalar,
    require_positive,
    safe_sqrt,
    to_host,
)

Shapes = Float[Array, "n k"]
Modal = Float[Array, "k k"]

RESISTS_ROTATION = (
    "A linear damping that grows with frequency takes the structure's rotation for strain. Build "
    "it with `damping=MaterialDamping(ratio, frequency)`, which damps the true strain. Without "
    "elements, use `Rayleigh(mass=2 * ratio * frequency)`."
)


class Damping(eqx.Module):
    """What the algorithms need of any damping.

    Attributes:
        name: What a summary calls it.
        is_proportional: Whether it is diagonal in the modes by construction.
        needs_modes: Whether it is defined by the modes alone. It then acts rightly on a vector only
            through that vector's modal coordinates, and its matrix is dense.
    """

    name: ClassVar[str] = "damping matrix"
    is_proportional: ClassVar[bool] = True
    needs_modes: ClassVar[bool] = False

    @abc.abstractmethod
    def matrix(self, mass: Operator, stiffness: Operator) -> Operator:
        """`C` itself."""

    @abc.abstractmethod
    def projected(self, shapes: Shapes, modal_stiffness: Modal) -> Modal:
        """`shapes' C shapes`, for the lowest modes in order, followed by any Ritz vectors."""

    def times(self, mass: Operator, stiffness: Operator, velocities: Shapes) -> Shapes:
        """`C velocities`."""
        return self.matrix(mass, stiffness) @ velocities

    def rates(self, eigenvalues: Float[AnyArray, " k"]) -> Float[Array, " k"] | None:
        """`2 ratio frequency` of high modes at these squared frequencies. A matrix gives None."""
        return None

    def require_known_beyond(self, count: int) -> None:
        """Refuse if it cannot damp a Ritz vector that comes after this many modes."""

    def in_system(self, mass: Operator) -> "Damping":
        """The same damping, checked against the system's size."""
        return self

    @property
    def rayleigh(self) -> "Rayleigh | None":
        """The law that it is, or that its matrix was made by before the stiffness changed."""
        return None

    @property
    def viscosity(self) -> Float[Array, ""] | None:
        """What it makes of the force's own, by `Force.with_viscosity`."""
        return None

    @property
    def follows_stiffness(self) -> bool:
        """Whether a change of the stiffness would change it, though the material has not."""
        return False


class Rayleigh(Damping):
    """`C = mass * M + stiffness * K`."""

    mass: Float[Array, ""]
    stiffness: Float[Array, ""]
    name: ClassVar[str] = "Rayleigh damping"

    def __init__(self, mass: ScalarLike = 0.0, stiffness: ScalarLike = 0.0):
        self.mass = real_scalar(mass, "Rayleigh's mass coefficient")
        self.stiffness = real_scalar(stiffness, "Rayleigh's stiffness coefficient")

    def matrix(self, mass: Operator, stiffness: Operator) -> Operator:
        return mass.combined(stiffness, self.mass, self.stiffness)

    def projected(self, shapes: Shapes, modal_stiffness: Modal) -> Modal:
        identity = np.eye(len(modal_stiffness), dtype=shapes.dtype)
        return self.mass * identity + self.stiffness * modal_stiffness

    def times(self, mass: Operator, stiffness: Operator, velocities: Shapes) -> Shapes:
        return self.mass * (mass @ velocities) + self.stiffness * (stiffness @ velocities)

    def rates(self, eigenvalues: Float[AnyArray, " k"]) -> Float[Array, " k"]:
        return self.mass + self.stiffness * eigenvalues

    @property
    def rayleigh(self) -> "Rayleigh":
        return self

    @property
    def follows_stiffness(self) -> bool:
        return is_traced(self.stiffness) or bool(np.asarray(self.stiffness) != 0)


class MaterialDamping(Rayleigh):
    """A viscous stress: `time` multiplied by the rate of the elastic stress.

    It damps the true strain of a solid, a beam or a panel, so a rotation is not damped. Its linear
    part is `Rayleigh(mass, time)`, and on a system without elements that is all of it.

    Args:
        ratio: That of a mode at the frequency. 1% is 0.01.
        frequency: In rad per unit of time. With one, `time` is `2 ratio / frequency`, and the ratio
            grows in proportion to a mode's frequency. With two, a part in proportion to the mass is
            added, so that both have the ratio. That part damps any motion, as air does.

    >>> round(float(MaterialDamping(0.01, 200.0).time), 6)
    0.0001
    """

    name: ClassVar[str] = "material damping"

    def __init__(self, ratio: ScalarLike, frequency: RealLike):
        ratio = real_scalar(ratio, "The damping ratio")
        rates = real_array(frequency, "The damping's frequency")
        if rates.shape not in ((), (1,), (2,)):
            raise InputError(
                f"The damping's frequency has shape {rates.shape}. Pass one frequency, or two that "
                "both have the ratio. For a ratio at each mode, use ModalDamping."
            )
        require_positive(ratio, "The damping ratio", or_zero=True)
        require_positive(rates, "The damping's frequency")
        ratio, rates = to_host((ratio, rates))
        time = 2 * ratio / rates.sum()
        self.mass, self.stiffness = (
            on_device(time * rates.prod() * (rates.size - 1)),
            on_device(time),
        )

    @property
    def time(self) -> Float[Array, ""]:
        return self.stiffness

    @property
    def viscosity(self) -> Float[Array, ""]:
        return self.stiffness


class ModalDamping(Damping):
    """One damping ratio for all modes, or one for each in order of frequency. 1% is 0.01."""

    ratios: Float[Array, "*modes"]
    name: ClassVar[str] = "modal damping"
    needs_modes: ClassVar[bool] = True

    def __init__(self, ratios: RealLike):
        self.ratios = real_array(ratios, "The damping ratios")
        if self.ratios.ndim > 1:
            raise InputError(
                f"The damping ratios have shape {self.ratios.shape}. Pass one number, or a flat "
                "list with one for each mode."
            )
        require_positive(self.ratios, "A damping ratio", or_zero=True)

    def matrix(self, mass: Operator, stiffness: Operator) -> Operator:
        return Dense(_modal_matrix(self, mass, stiffness))

    def projected(self, shapes: Shapes, modal_stiffness: Modal) -> Modal:
        count = len(modal_stiffness)
        ratios = jnp.broadcast_to(self.ratios.reshape(-1)[:count], (count,))
        return (ratios[:, None] + ratios[None, :]) * modal_root(modal_stiffness)

    def rates(self, eigenvalues: Float[AnyArray, " k"]) -> Float[Array, " k"]:
        return 2 * self.ratios.ravel()[-1] * jnp.sqrt(jnp.abs(eigenvalues))

    def require_known_beyond(self, count: int) -> None:
        if self.ratios.size == 1:
            return
        ratios = concrete(self.ratios)
        if ratios is None or np.ptp(ratios[count:]) > 0:
            raise InputError(
                "A Ritz vector has no mode number, so it cannot take its own ratio from this "
                f"ModalDamping. Give every mode from index {count} on the same fixed ratio, pass a "
                "`basis=` that holds all the others, or pass `sparse=False`."
            )

    def in_system(self, mass: Operator) -> "ModalDamping":
        if self.ratios.size in (1, mass.size):
            return self
        count = _count_with_mass(mass) or mass.size
        if self.ratios.size != count:
            raise InputError(
                f"ModalDamping has {self.ratios.size} ratios, but the system has {count} modes. "
                "Give one ratio for all, or one for each."
            )
        # Massless motions take the last.
        return ModalDamping(jnp.pad(self.ratios, (0, mass.size - count), "edge"))


class DampingMatrix(Damping):
    """Any matrix. `former` is the law that made it, from a stiffness that has changed since."""

    operator: Operator
    former: Rayleigh | None = None
    is_proportional: ClassVar[bool] = False

    def matrix(self, mass: Operator, stiffness: Operator) -> Operator:
        return self.operator

    def projected(self, shapes: Shapes, modal_stiffness: Modal) -> Modal:
        return shapes.T @ (self.operator @ shapes)

    @property
    def rayleigh(self) -> Rayleigh | None:
        return self.former


DampingLike: TypeAlias = Damping | MatrixLike | None


def as_damping(damping: DampingLike, mass: Operator) -> Damping | Matrix:
    """What a user gave, as a `System` shows it: a law, or a plain matrix."""
    if damping is None:
        return Rayleigh()
    if isinstance(damping, Damping):
        return damping.in_system(mass)
    return as_matrix(damping, "The damping matrix", mass.size)


def damping_term(damping: Damping | Matrix, former: Rayleigh | None = None) -> Damping:
    """The `Damping` for what a `System` shows."""
    return damping if isinstance(damping, Damping) else DampingMatrix(operator(damping), former)


def _count_with_mass(mass: Operator) -> int | None:
    """The rank of the mass matrix. Of a sparse one, the DOFs that have any."""
    if (known := mass.on_host()) is None:
        return None
    some = known.diagonal() > 0
    if mass.is_sparse:
        return int(some.sum())
    scale = np.sqrt(known.diagonal()[some])
    return int(np.linalg.matrix_rank(known[np.ix_(some, some)] / np.outer(scale, scale)))


@jax.custom_jvp
@full_precision
def _scaled_root(matrix: Float[Array, "n n"], ratios: Float[Array, " n"]) -> Float[Array, "n n"]:
    """The matrix with the same eigenvectors, and the eigenvalues `ratios * sqrt(own)`."""
    values, vectors = jnp.linalg.eigh(matrix)
    return vectors * (ratios * safe_sqrt(values))[None] @ vectors.T


@_scaled_root.defjvp
@full_precision
def _scaled_root_jvp(primals: tuple, tangents: tuple) -> tuple:
    """Divided differences, in a form that holds at repeated eigenvalues with equal ratios."""
    (matrix, ratios), (change, ratio_change) = primals, tangents
    values, vectors = jnp.linalg.eigh(matrix)
    roots = safe_sqrt(values)
    a, b, x, y = ratios[:, None], ratios[None], roots[:, None], roots[None]
    slopes = (a + b) / jnp.where(x + y > 0, x + y, jnp.inf) + (a - b) / jnp.where(a == b, 1, x - y)
    modal = slopes / 2 * (vectors.T @ change @ vectors) + jnp.diag(ratio_change * roots)
    return _scaled_root(matrix, ratios), vectors @ modal @ vectors.T


@kernel
def _modal_matrix(
    damping: ModalDamping, inertial: Operator, elastic: Operator
) -> Float[Array, "n n"]:
    mass, stiffness = inertial.dense(), elastic.dense()
    inertia, pivots = jnp.diagonal(mass), jnp.diagonal(jnp.linalg.cholesky(mass)) ** 2
    # Massless motions get a little of the stiffness as their mass, which changes no shape.
    stiffest = jnp.max(jnp.diagonal(stiffness) / jnp.where(inertia > 0, inertia, jnp.inf))
    singular = ~jnp.all(pivots > epsilon(mass) ** 0.75 * inertia)
    part = jax.lax.stop_gradient(jnp.where(singular, epsilon(mass) ** 0.4 / stiffest, 0))
    lower = jnp.linalg.cholesky(mass + part * stiffness)
    half = solve_triangular(lower, stiffness, lower=True)
    ratios = jnp.broadcast_to(damping.ratios, (len(lower),))
    return 2 * lower @ _scaled_root(solve_triangular(lower, half.T, lower=True), ratios) @ lower.T
