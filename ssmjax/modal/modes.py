"""Solving for a system's modes, on the dense or the sparse path."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from ssmjax.errors import InputError
from ssmjax.forces import Damping
from ssmjax.modal.basis import ModalBasis, belongs_to, make_basis, take_columns, with_massless
from ssmjax.numerics import (
    DENSE_LIMIT,
    FLOAT64_REMEDY,
    SPARE_MODES,
    Eigenpairs,
    Operator,
    Spectrum,
    aligned,
    asymmetry_limit,
    brief_kernel,
    classify,
    concrete,
    dense_eigenpairs,
    detach,
    diagonalisation,
    fix_signs,
    is_traced,
    moments,
    nan_unless,
    report,
    require_memory,
    sparse_diagonalisation,
    sparse_eigenpairs,
    too_ill_conditioned,
    whole_number,
)
from ssmjax.system import System, require_system


def _dense_eigenpairs(M: Operator, K: Operator) -> Eigenpairs:
    """NaN for a matrix that is not symmetric, which `System` cannot refuse when it is traced."""
    mass, stiffness = M.dense(), K.dense()
    found = dense_eigenpairs(mass, stiffness)
    for matrix in (mass, stiffness):
        scale = jnp.sqrt(jnp.abs(matrix.diagonal()))
        symmetric = jnp.abs(matrix - matrix.T) <= asymmetry_limit(matrix) * jnp.outer(scale, scale)
        found = found._replace(eigenvalues=jnp.where(symmetric.all(), found.eigenvalues, jnp.nan))
    return found


@brief_kernel
def _spectrum(
    M: Operator, K: Operator, C: Damping | None, found: Eigenpairs | None, digits: int | None
) -> tuple[Eigenpairs, Spectrum, Bool[Array, ""]]:
    """The modes, from Lanczos's pairs or else a dense solve, and whether float32 has lost them.

    Repeated modes are turned to diagonalise `C`, if that is given.
    """
    found = _dense_eigenpairs(M, K) if found is None else found
    spectrum = aligned(classify(found, digits), moments(found, M.diagonal(), K.diagonal()))
    if C is not None:
        spectrum = aligned(spectrum, C.projected(spectrum.shapes, jnp.diag(spectrum.eigenvalues)))
    is_lost = too_ill_conditioned(spectrum.eigenvalues, found.massless)
    return found, spectrum._replace(shapes=fix_signs(spectrum.shapes)), is_lost


@brief_kernel
def _basis(
    matrices: tuple[Operator, Operator] | None,
    C: Damping,
    spectrum: Spectrum,
    massless: Bool[Array, " k"],
    faults: list[Bool[ArrayLike, "..."]],
    count: int,
    lanczos: bool,
) -> ModalBasis:
    """The first modes, with their derivatives by `matrices` if those are given.

    They are NaN where a check fails that could not be made on traced values.
    """
    if matrices is None:
        shapes, modal = spectrum.shapes, jnp.diag(spectrum.eigenvalues)
    elif lanczos:
        shapes, modal = sparse_diagonalisation(*matrices, spectrum, count)
    else:
        shapes, modal = diagonalisation(matrices[0].dense(), matrices[1].dense(), spectrum)
    valid = jnp.all(spectrum.eigenvalues >= 0) & ~jnp.hstack(faults).any()
    shapes, modal = nan_unless(valid, shapes[:, :count]), nan_unless(valid, modal[:count, :count])
    basis = make_basis(C, shapes, modal, spectrum.groups[:count])
    return dataclasses.replace(basis, massless=massless[:count])


def use_sparse(system: System, sparse: bool | None, basis: ModalBasis | None = None) -> bool:
    """Whether a call takes the sparse path. A basis of every mode leaves it nothing to do."""
    if sparse is not None and not isinstance(sparse, bool | np.bool_):
        raise InputError(f"sparse is {sparse!r}. Pass True, False, or None to choose by size.")
    if isinstance(basis, ModalBasis) and (basis.whole or basis).exact == system.size:
        return False
    chosen = system.size > DENSE_LIMIT if sparse is None else bool(sparse)
    if chosen and system.mass.dtype != jnp.float64:
        raise InputError(
            f"The sparse path needs float64: float32 loses the low modes. {FLOAT64_REMEDY}"
        )
    return chosen


def solve_modes(system: System, count: int, sparse: bool | None) -> ModalBasis:
    """The lowest `count` modes, with any massless motions among them."""
    # Lanczos needs room for about three vectors a mode, and by then it saves nothing.
    few = 4 * (count + SPARE_MODES) + 32 <= system.size
    lanczos = use_sparse(system, sparse if few or sparse is not None else False) and few
    require_memory(system.size, system.M.dtype.itemsize, count if lanczos else None)
    # The solve sees values alone, so a derivative uses the program that a plain call compiled.
    M, K, C, force = detach((system.M, system.K, system.C, system.force))
    pairs = sparse_eigenpairs(M, K, count) if lanczos else None
    found, spectrum, is_lost = _spectrum(
        M, K, None if C.is_proportional else C, pairs, system.digits
    )
    report(found, spectrum, is_lost, count, system.digits, force.mesh is not None)
    moving = (system.M, system.K) if is_traced((system.M, system.K)) else None
    faults = [is_lost, force.faults_at_rest(M, K)]
    return _basis(moving, system.C, spectrum, found.massless, faults, count, lanczos)


def modal_basis(
    system: System, count: int | None = None, *, sparse: bool | None = None
) -> ModalBasis:
    """Solve `K u = w^2 M u`, the paper's equation (2), for the lowest `count` modes or for all.

    A singular mass has fewer modes than DOFs, and no more than those are returned. Under `jit` and
    `vmap` their number is not known, so the rest are there too, with an infinite frequency.

    Args:
        sparse: Whether to find just those modes, with a sparse factorisation. The default
            is to do so above 2000 DOFs. A quarter of all the modes or more is always
            solved for densely.

    >>> import ssmjax as sj
    >>> modal_basis(sj.models.three_mass()).frequencies.round(3).tolist()
    [2.0, 3.0, 5.0]
    """
    require_system(system, "modal_basis")
    count = system.size if count is None else whole_number(count, "count")
    if count > system.size:
        raise InputError(f"count is {count}, but there are only {system.size} modes. Lower it.")
    basis = solve_modes(system, count, sparse)
    assert basis.massless is not None
    if (massless := concrete(basis.massless)) is None:
        frequencies = jnp.where(basis.massless, basis.frequencies + jnp.inf, basis.frequencies)
        return dataclasses.replace(basis, frequencies=frequencies)
    finite = np.flatnonzero(~massless)
    if len(finite) == count:
        return basis
    return dataclasses.replace(take_columns(basis, finite), whole=basis)


def basis_for(system: System, basis: ModalBasis | None) -> ModalBasis:
    """The `basis=` argument once it is checked against the system, or else a new basis.

    Either holds the massless motions too, as its last columns.
    """
    if basis is None:
        return solve_modes(system, system.size, None)
    if isinstance(basis, ModalBasis) and len(basis.shapes) == system.size:
        basis = with_massless(basis)
        belongs = belongs_to(*detach((system.M, system.K, system.C, basis)))
        if concrete(belongs) is None:
            return eqx.tree_at(lambda b: b.shapes, basis, nan_unless(belongs, basis.shapes))
        if concrete(belongs):
            return basis
    raise InputError(
        "The basis does not belong to this system. Pass `basis=modal_basis(system)` for the same "
        "system, or leave it out."
    )
