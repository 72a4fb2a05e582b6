import numpy as np
import pytest

import ssmjax as sj
from tests.helpers import duffing
from tests.reference import ARCH, STRAIGHT_BEAM


def test_one_round_on_the_beams(arch, straight_beam):
    for system, values in ((arch, ARCH), (straight_beam, STRAIGHT_BEAM)):
        (only,) = sj.select_modes(system, initial=values["masters"]).rounds
        assert list(only.added) == values["added_in_one_round_at_0.05"]


def test_the_arch_repeated_to_ten_modes(arch):
    selection = sj.select_modes(arch, initial=range(5), max_modes=10, repeat=True)
    assert [mode + 1 for mode in selection.modes] == [1, 2, 3, 4, 5, 6, 7, 8, 12, 17]
    assert [step.added for step in selection.rounds] == [(11, 16), (5, 6), (7,)]
    assert ["11", "12", "16061.8", "-6.206e+09", "84.0%"] in map(
        str.split, str(selection).split("\n")
    )
    assert "<td>84.0%</td>" in selection._repr_html_()


def test_tolerance_and_cap(three_mass):
    """Mode 3 holds 14.84 / 18.22 = 81% of the curvature."""
    forcing = sj.Forcing(0.02, (1.4, 2.6))
    assert sj.select_modes(three_mass, forcing).modes == (0, 1, 2)
    assert sj.select_modes(three_mass, forcing, tolerance=0.2).modes == (0, 2)
    assert sj.select_modes(three_mass, forcing, max_modes=2).modes == (0, 2)
    with pytest.raises(sj.InputError, match="max_modes is 1"):
        sj.select_modes(three_mass, initial=[0, 1], max_modes=1)
    with pytest.raises(sj.InputError, match="initial="):
        sj.select_modes(three_mass)


def test_the_linear_stage_sees_a_narrow_resonance_inside_the_band():
    stiffness, load = np.diag([1.0, 7.3**2, 900.0]), [1, 1e-4, 1e-4]
    system = sj.System(np.eye(3), stiffness, sj.ModalDamping(1e-6), load=load)
    assert sj.select_modes(system, sj.Forcing(1.0, 5.0)).initial == (0,)
    assert sj.select_modes(system, sj.Forcing(1.0, (10.0, 0.5))).initial == (0, 1)


def test_the_linear_stage_takes_two_thirds_of_the_cap():
    stiffness = np.diag(np.arange(10.0, 16.0))
    system = sj.System(np.eye(6), stiffness, sj.ModalDamping(0.1), load=np.ones(6))
    assert sj.select_modes(system, sj.Forcing(1.0, 0.1), max_modes=4).initial == (0, 1, 2)


def test_no_quadratic_coupling(straight_beam):
    """Axial motion of a straight beam exerts no quadratic force, up to rounding."""
    chain = sj.System(np.eye(2), [[2, -1], [-1, 2]], force=lambda q, v: q**3)
    for system, initial in ((chain, (0,)), (straight_beam, (20,))):
        selection = sj.select_modes(system, initial=initial, repeat=True)
        assert selection.modes == initial
        assert "zero or rounding noise" in selection.message


def test_repeated_slaves_come_together():
    quadratic = ([[1, 0, 0], [2, 0, 0]], [1.0, 0.01])
    system = sj.System(np.eye(3), np.diag([1.0, 9.0, 9.0]), force=sj.Polynomial(quadratic))
    assert sj.select_modes(system, initial=[0]).modes == (0, 1, 2)
    assert sj.select_modes(system, initial=[0], max_modes=2).modes == (0,)


def test_one_dof():
    assert sj.select_modes(duffing(), sj.Forcing(1.0, 1.0)).modes == (0,)
