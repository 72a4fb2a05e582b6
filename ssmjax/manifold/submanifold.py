"""The spectral submanifold of a set of master modes, to second order."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ssmjax.errors import InputError, ResonanceError, warn
from ssmjax.forces import Force
from ssmjax.manifold.coupling import above_noise, is_smooth_at_rest, quadratic_forms
from ssmjax.manifold.invariance import resonances, solve_invariance
from ssmjax.manifold.proportional import damping_coupling, refuse_coupling, warn_of_dropped_coupling
from ssmjax.manifold.refinement import refined_basis
from ssmjax.modal import ModalBasis, guard_split_groups, indices_and_basis, use_sparse
from ssmjax.numerics import (
    concrete,
    detach,
    first_order,
    full_precision,
    host_or_kernel,
    kernel,
    namespace,
)
from ssmjax.system import System, require_system

# From this many slaves times masters squared, a compiled solver is worth its compilation.
_MANY_BLOCKS = 50_000


class SpectralSubmanifold(eqx.Module):
    """The graph `eta_k = x' W_k x` of the slave modes over the masters' state `x = (xi, xi')`.

    Attributes:
        masters: Mode indices, in the order of `xi`.
        slaves: The other mode indices, ascending.
        coefficients: The symmetric `W_k`, one for each slave.
        linear: The paper's `A`, with `x' = A x` to first order.
        coupled: Whether the masters force each slave by more than rounding noise.
        slave_frequencies: In rad per unit of time.
        converged: On the sparse path, whether each slave is an eigenmode. Otherwise None.
        first_ritz: On the sparse path, the number of DOFs. Slaves from it up are labels of Ritz
            vectors and not mode indices: tell them by their frequencies.
    """

    masters: tuple[int, ...] = eqx.field(static=True)
    slaves: tuple[int, ...] = eqx.field(static=True)
    coefficients: Float[Array, "slaves x x"]
    linear: Float[Array, "x x"]
    coupled: Bool[Array, " slaves"]
    slave_frequencies: Float[Array, " slaves"]
    converged: Bool[Array, " slaves"] | None = None
    first_ritz: int | None = eqx.field(static=True, default=None)

    @full_precision
    def embed(self, x: Any) -> Float[Array, " state"]:
        """The point `(xi, xi', eta, eta')` above `x`, in modal coordinates: the paper's `psi`."""
        x = jnp.asarray(x, self.linear.dtype)
        if x.shape != self.linear.shape[:1]:
            raise InputError(
                f"x has shape {x.shape}. Pass the masters' displacements and then their "
                f"velocities, {len(self.linear)} numbers; use `jax.vmap` for many points."
            )
        slopes = self.coefficients @ x
        return jnp.concatenate([x, slopes @ x, 2 * slopes @ (self.linear @ x)])


class _Diagnosis(NamedTuple):
    resonant: Bool[Array, "slaves m m"]
    smooth: Bool[Array, ""]
    proportional: Bool[Array, ""]


def _expand(
    forms: Float[Array, "k x x"],
    leak: Float[Array, "x x"],
    smooth: Bool[Any, ""],
    basis: ModalBasis,
    masters: Int[Any, " m"],
    slaves: Int[Any, " slaves"],
    drop_coupling: bool,
) -> tuple[tuple[Any, ...], _Diagnosis]:
    xp, stiffness, damping = namespace(forms), basis.modal_stiffness, basis.modal_damping
    proportional = drop_coupling or ~damping_coupling(detach(damping))[0]
    if drop_coupling:
        # Coupling inside a repeated group is zero in value, but not in its derivative.
        damping = xp.where(basis.groups[:, None] == basis.groups[None, :], damping, 0)
    own, identity = xp.ix_(masters, masters), xp.eye(len(masters), dtype=stiffness.dtype)
    linear = xp.block([[0 * identity, identity], [-stiffness[own], -damping[own]]])

    # NaN shapes mark an earlier failure, which is not the force's.
    smooth = smooth & (xp.isfinite(forms).all() | xp.isnan(basis.shapes[:, masters]).any())
    coupled = above_noise(detach(forms), leak)[slaves]
    coefficients, resonant = forms[slaves], coupled
    if len(slaves):
        stiffness, damping = (matrix[slaves][:, slaves] for matrix in (stiffness, damping))
        singular = resonances(*detach((linear, stiffness.diagonal(), damping.diagonal())))
        coefficients = solve_invariance(linear, stiffness, damping, coefficients, singular)
        resonant = singular & coupled

    valid = smooth & ~resonant.any() & proportional
    coefficients = coefficients * xp.where(valid, 1, np.nan).astype(coefficients.dtype)
    converged = None if basis.converged is None else basis.converged[slaves]
    fields = coefficients, linear, coupled.any((1, 2)), basis.frequencies[slaves], converged
    return fields, _Diagnosis(resonant, xp.asarray(smooth), xp.asarray(proportional))


_expand_few, _expand_many = host_or_kernel(_expand), kernel(_expand)


def _report(diagnosis: _Diagnosis, manifold: SpectralSubmanifold, basis: ModalBasis) -> None:
    masters, slaves = manifold.masters, manifold.slaves
    resonant, smooth, proportional = map(concrete, diagnosis)
    if proportional is not None and not proportional:
        refuse_coupling(
            basis,
            "Pass `drop_damping_coupling=True` to keep only its diagonal here; projection and "
            "responses still use the whole matrix.",
        )
    if smooth is not None and not smooth:
        raise InputError(
            "The force has no second derivative at rest, so the SSM has no curvature. Select "
            "modes on a system without terms such as `v * abs(v)`, then project the real one."
        )
    if resonant is not None and resonant.any():
        found = [(slaves[k], masters[i], masters[j]) for k, i, j in np.argwhere(resonant) if i <= j]
        guilty = tuple(sorted({slave for slave, _, _ in found}))
        causes = "; ".join(f"slave {k} with masters {i} and {j}" for k, i, j in found[:5])
        remedy = f"Add {list(guilty)} to the masters."
        if basis.subspace.is_ritz(guilty[-1]):
            frequency = float(detach(manifold.slave_frequencies)[slaves.index(guilty[-1])])
            remedy = (
                f"Slave {guilty[-1]} is the Ritz vector at {frequency:.6g} rad per unit of time; "
                "`select_modes` adds it to the masters."
            )
        raise ResonanceError(
            f"There is a resonance, so this SSM does not exist: {causes} (mode indices, from 0). "
            + remedy,
            guilty,
        )


def expand(
    force: Force, basis: ModalBasis, masters: tuple[int, ...], drop_damping_coupling: bool
) -> SpectralSubmanifold:
    """`spectral_submanifold` for checked arguments. The basis's other modes are the slaves."""
    force.require_flat_at_rest("The SSM")
    columns, labels = np.array(basis.columns(masters), np.int32), basis.labels
    slaves = np.setdiff1d(np.arange(len(basis.frequencies), dtype=np.int32), columns)
    basis = guard_split_groups(basis, tuple(columns.tolist()))
    smooth: Any = force.is_flat_at_rest
    if not force.is_smooth:
        smooth &= is_smooth_at_rest(*detach((force, basis.shapes)), columns)
    forms, leak = quadratic_forms(force, basis.shapes, columns)
    solve = _expand_many if len(slaves) * len(columns) ** 2 > _MANY_BLOCKS else _expand_few
    (coefficients, linear, coupled, frequencies, converged), diagnosis = solve(
        forms, leak, smooth, basis, columns, slaves, bool(drop_damping_coupling)
    )
    first_ritz = None if basis.converged is None else len(basis.shapes)
    manifold = SpectralSubmanifold(
        tuple(labels[column] for column in columns), tuple(labels[column] for column in slaves),
        coefficients if first_ritz is None else first_order(coefficients), linear, coupled,
        frequencies, converged, first_ritz,
    )  # fmt: skip
    _report(diagnosis, manifold, basis)
    return manifold


def warn_if_truncated(system: System, basis: ModalBasis) -> None:
    if len(basis.frequencies) < system.size:
        warn(
            f"The basis holds {len(basis.frequencies)} of {system.size} modes, and the SSM often "
            "bends most along high ones. Leave out `count` to see every slave, or pass "
            "`sparse=True` to let Ritz vectors stand in for the rest."
        )


def spectral_submanifold(
    system: System,
    masters: Any,
    *,
    basis: ModalBasis | None = None,
    drop_damping_coupling: bool = False,
    sparse: bool | None = None,
) -> SpectralSubmanifold:
    """The SSM that is tangent at rest to the modes with the indices `masters`.

    Each slave's `W_k` solves `(L^2 + c_k L + w_k^2) W_k = -R_k`, where `L(W) = A'W + WA` and
    `x' R_k x` is the quadratic force on it. That needs damping that is diagonal in the modes:
    `drop_damping_coupling=True` ignores the rest of a matrix that is not.

    Above 2000 DOFs, or with `sparse=True`, the slaves are the lowest modes (those of `basis`, if it
    is given) and Ritz vectors that stand in for all the others.

    Raises:
        ResonanceError: If the masters resonate with a slave that the force couples them to.

    >>> import ssmjax as sj
    >>> spectral_submanifold(sj.models.three_mass(), [0]).coefficients.shape
    (2, 2, 2)
    """
    require_system(system, "spectral_submanifold")
    sparse = use_sparse(system, sparse, basis)
    masters, basis = indices_and_basis(system, masters, "masters", basis, sparse)
    if sparse and basis.exact < system.size:
        basis = refined_basis(system, basis, masters)
    else:
        warn_if_truncated(system, basis)
    if system.nearly_proportional and not drop_damping_coupling:
        warn_of_dropped_coupling(basis, masters)
    return expand(system.force, basis, masters, drop_damping_coupling or system.nearly_proportional)
