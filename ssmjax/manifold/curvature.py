"""The scalar curvature of an SSM at rest, along each slave mode."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ssmjax.errors import InputError
from ssmjax.forces import directional_derivative
from ssmjax.manifold.invariance import BySlave, Forms, Linear, closed_form, in_time_unit
from ssmjax.manifold.slaves import without_derivative
from ssmjax.manifold.submanifold import SpectralSubmanifold
from ssmjax.numerics import (
    FLOAT64_REMEDY,
    ScalarLike,
    brief_kernel,
    concrete,
    real_scalar,
    require_positive,
)
from ssmjax.tables import Tabulated


class Curvature(Tabulated, eqx.Module):
    """Scalar curvatures at rest.

    Attributes:
        directional: That of the SSM's projection on the masters and each one slave. Among slaves
            that share a frequency only the sum means anything, or has a derivative.
        total: That of the whole SSM, which is their sum.
        slaves: The mode index of each entry of `directional`.
        slave_frequencies: In rad per unit of time.
        converged: On the sparse path, whether each slave is an eigenmode. Otherwise None.
        first_ritz: On the sparse path, the number of DOFs. Slaves from it up are labels of Ritz
            vectors and not mode indices. There only `total` has a derivative, and that of
            `directional` is NaN.
    """

    directional: Float[Array, " slaves"]
    total: Float[Array, ""]
    slaves: tuple[int, ...] = eqx.field(static=True)
    slave_frequencies: Float[Array, " slaves"]
    converged: Bool[Array, " slaves"] | None = None
    first_ritz: int | None = eqx.field(static=True, default=None)

    @property
    def shares(self) -> Float[Array, " slaves"]:
        """Each slave's part of the sum of absolute curvatures."""
        return _shares(self.directional)


@brief_kernel
def _shares(directional: Float[Array, " slaves"]) -> Float[Array, " slaves"]:
    total = abs(directional).sum(axis=-1, keepdims=True)
    return abs(directional) / jnp.where(total == 0, 1, total)


def _by_autodiff(forms: Forms, linear: Linear) -> BySlave:
    """Lemma 1: the sum over a and b of `(2 g_ab,ab - g_aa,bb - g_bb,aa) / 2`, for the metric g.

    The (a, b) term sees the embedding only on the plane of those two coordinates, so each is
    differentiated on its own plane. That costs O(m^2) for each slave, not the Hessian's O(m^4).
    """

    def term(height: Float[Array, "2 2"], rate: Float[Array, "2 2"]) -> Float[Array, ""]:
        def embedding(x: Array) -> list[Array | int]:
            graph = [
                sum(f[i, j] * x[i] * x[j] for i, j in np.ndindex(2, 2)) for f in (height, rate)
            ]
            return [*x, *graph]

        def metric_derivative(i: int, j: int, *along: int) -> Array:
            def metric(x: Array) -> Array:
                first, second = (jax.jvp(embedding, (x,), (axes[k],))[1] for k in (i, j))
                return jnp.asarray(sum(a * b for a, b in zip(first, second, strict=True)))

            return directional_derivative(
                metric, jnp.zeros_like(axes[0]), *(axes[k] for k in along)
            )

        axes = jnp.eye(2, dtype=height.dtype)
        mixed = metric_derivative(0, 1, 0, 1)
        return 2 * mixed - metric_derivative(0, 0, 1, 1) - metric_derivative(1, 1, 0, 0)

    # The terms with a = b vanish, and those with a > b repeat the ones below.
    planes = np.stack(np.triu_indices(len(linear), 1))
    rows, columns = planes[:, None, :], planes[None, :, :]
    rates = 2 * jnp.einsum("kar,rb->abk", forms, linear)
    heights = forms.transpose(1, 2, 0)
    over_planes = jax.vmap(jax.vmap(term, 2), 2)
    return over_planes(heights[rows, columns], rates[rows, columns]).sum(axis=0)


@brief_kernel
def _directional(
    method: Callable[[Forms, Linear], BySlave], forms: Forms, linear: Linear, time_scale: Array
) -> tuple[BySlave, Float[Array, ""]]:
    directional = method(*in_time_unit(forms, linear, time_scale))
    return directional, directional.sum()


_METHODS = {"autodiff": _by_autodiff, "closed_form": closed_form}


def curvature(
    manifold: SpectralSubmanifold, method: str = "autodiff", time_scale: ScalarLike = 1.0
) -> Curvature:
    """The scalar curvature of the SSM at rest, in all and along each slave.

    Args:
        method: `"autodiff"` differentiates the embedding's metric (the paper's Lemma 1), and
            `"closed_form"` evaluates its Lemma 2.
        time_scale: Velocities are multiplied by this in the metric, which adds them to
            displacements. 1 is the paper's choice, and makes the result depend on the unit of time.

    >>> import ssmjax as sj
    >>> manifold = sj.spectral_submanifold(sj.models.three_mass(), [0])
    >>> print(f"{curvature(manifold).total:.3f}")
    -18.221
    """
    if not isinstance(manifold, SpectralSubmanifold):
        raise InputError(
            f"`curvature` takes a manifold, not a {type(manifold).__name__}. Pass "
            "`spectral_submanifold(system, masters)`."
        )
    if method not in _METHODS:
        raise InputError(f"method is {method!r}. Choose 'autodiff' or 'closed_form'.")
    time_scale = real_scalar(time_scale, "time_scale")
    require_positive(time_scale, "time_scale")
    directional, total = _directional(
        _METHODS[method], manifold.coefficients, manifold.linear, time_scale
    )
    known = concrete(total)
    if known is not None and not np.isfinite(known) and jnp.isfinite(manifold.coefficients).all():
        raise InputError(
            f"The curvature overflows {known.dtype}. Rescale the units. {FLOAT64_REMEDY}"
        )
    if manifold.first_ritz is not None:
        # Ritz vectors span how the whole SSM changes, but not how each slave's shape does.
        directional = without_derivative(directional)
    return Curvature(
        directional=directional,
        total=total,
        slaves=manifold.slaves,
        slave_frequencies=manifold.slave_frequencies,
        converged=manifold.converged,
        first_ritz=manifold.first_ritz,
    )
