"""Rigid-body modes, buckled ones, and true low modes beside stiff springs."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from pytest import approx

import ssmjax as sj
from ssmjax.system.exports.origin import Origin
from tests.structures import chain, free_beam


def squares(mass, stiffness, sparse, count=4, digits=None):
    size = len(mass)
    origin = Origin(scipy.sparse.eye_array(size, format="csr"), np.arange(size), {}, digits=digits)
    system = sj.System(mass, stiffness, origin=origin)
    return np.asarray(sj.modal_basis(system, min(count, size), sparse=sparse).frequencies) ** 2


def column(load, size=400):
    """Pinned, under this multiple of its buckling load."""
    second = (2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)) * (size + 1) ** 2
    return np.eye(size), second @ second - load * np.pi**2 * second


def written(matrix, digits):
    return np.char.mod(f"%.{digits - 1}e", matrix).astype(float)


def test_a_column_through_its_buckling_load(sparse):
    assert squares(*column(0.99), sparse)[0] == approx(0.01 * np.pi**4, rel=1e-3)
    with pytest.warns(sj.AccuracyWarning, match="free, or it is buckled"):
        squares(*column(1.01), sparse)
    with pytest.raises(sj.InputError, match=r"-194.8, beside 389.6.*buckled.*free instead"):
        squares(*column(3), sparse)
    with pytest.raises(sj.InputError, match="buckled"):
        squares(*column(4), sparse, digits=8)  # The second mode is then at zero.


def test_a_buckled_column_is_nan_under_jit():
    mass, stiffness = column(3, size=6)
    assert np.isnan(jax.jit(lambda k: sj.modal_basis(sj.System(mass, k)).shapes)(stiffness)).all()


@pytest.mark.parametrize("penalty", [1e12, 1e20, 1e30])
def test_a_stiff_spring_to_the_ground(sparse, penalty):
    stiffness = chain(np.ones(100))
    expected = np.linalg.eigvalsh(stiffness[:-1, :-1])[:4]
    stiffness[-1, -1] += penalty
    assert squares(np.eye(100), stiffness, sparse) == approx(expected, rel=1e-10)


def test_a_diagonal_of_any_range_has_every_mode():
    for size in (3, 40):
        diagonal = np.append(np.arange(1.0, size), 1e35)
        assert squares(np.eye(size), np.diag(diagonal), False, size) == approx(diagonal, rel=1e-10)


@pytest.mark.parametrize("link", [1e10, 1e12, 1e13])
def test_a_stiff_spring_between_two_masses(sparse, link):
    springs, masses = np.ones(100), np.ones(99)
    springs[50], masses[49] = link, 2
    expected = scipy.linalg.eigvalsh(chain(np.ones(99)), np.diag(masses))[:4]
    with pytest.warns(sj.AccuracyWarning, match="stiff spring"):
        found = squares(np.eye(100), chain(springs), sparse)
    assert found == approx(expected, rel=link * 1e-14)


@pytest.mark.parametrize("springs", [[1, 1e14], [1, 1e15, 1], [1, 1e20, 1]])
def test_where_rounding_cannot_tell_both_causes_are_named(springs):
    with pytest.warns(sj.AccuracyWarning, match="rigid-body.*stiff spring|stiff spring.*rigid"):
        squares(np.eye(len(springs)), chain(springs), False)


@pytest.mark.parametrize(("digits", "elements"), [(8, 13), (8, 14), (8, 19), (10, 43), (14, 53)])
def test_a_free_beam_from_a_rounded_file(sparse, digits, elements):
    mass, stiffness = free_beam(elements)
    elastic = scipy.linalg.eigvalsh(stiffness, mass)[2]
    found = squares(written(mass, digits), written(stiffness, digits), sparse, 3, digits)
    assert found == approx([0, 0, elastic], rel=1e-3, abs=0)


def test_few_digits_do_not_free_a_cantilever(sparse):
    mass, stiffness = (matrix[2:, 2:] for matrix in free_beam(64))
    expected = 1 / scipy.linalg.eigvalsh(mass, stiffness)[::-1][:4]
    assert squares(mass, stiffness, sparse, digits=10) == approx(expected, rel=1e-6)
    with pytest.warns(sj.AccuracyWarning, match="only 7 digits.*true low mode.*rigid-body"):
        assert squares(mass, stiffness, sparse, digits=7) == approx(expected, rel=1e-6)


def test_a_soft_suspension_stays_elastic(sparse):
    mass, stiffness = free_beam(41)
    assert squares(mass, stiffness + 5 * mass, sparse)[:2] == approx([5, 5], rel=1e-4)


def test_a_free_structure_in_modal_coordinates():
    stiffness = np.diag([-3e-14, 2e-14, 100.0, 400.0, 900.0])
    assert squares(np.eye(5), stiffness, False) == approx([0, 0, 100, 400], abs=0, rel=1e-9)


def test_loose_parts_and_mechanisms_show_as_rigid_body_modes(sparse):
    mass, stiffness = free_beam(6)
    held = np.s_[2:, 2:]
    hinged = np.s_[1:, 1:]
    both = [scipy.linalg.block_diag(a[held], a[hinged], *[a] * 8) for a in (mass, stiffness)]
    first = scipy.linalg.eigvalsh(stiffness[held], mass[held])[0]
    assert squares(*both, sparse, 18) == approx([0] * 17 + [first], rel=1e-8, abs=0)
