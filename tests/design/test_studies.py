"""The scripts in `studies/`, each checked on another mesh than the one that it was optimised on."""

import pytest

import ssmjax as sj
from studies import bracket, onset, resonator

pytestmark = [pytest.mark.slow, pytest.mark.optimised]


def test_the_resonator_keeps_its_frequency():
    designs = resonator.STRAIGHT, resonator.optimise().parameters
    straight, shaped = (resonator.backbone(design, (12, 1, 1), 5)[1] for design in designs)
    assert shaped[0] == pytest.approx(straight[0], rel=1e-2)
    # Beam theory gives 3 g a^2 / 8 at small amplitudes, with g = 0.719 and a in thicknesses.
    assert resonator.largest_change(straight) == pytest.approx(3 / 8 * 0.719 / 4, rel=0.1)
    assert resonator.largest_change(shaped) < resonator.largest_change(straight) / 10


def test_the_bracket_has_less_stress_at_the_same_mass():
    designs = bracket.UNIFORM, bracket.optimise((8, 1, 1), steps=4).parameters
    uniform, shaped = (bracket.bracket(design, (16, 1, 1)) for design in designs)
    assert float(bracket.mass(shaped)) == pytest.approx(float(bracket.mass(uniform)), rel=5e-3)
    assert bracket.stresses(shaped, 3).max() < 0.75 * bracket.stresses(uniform, 3).max()


def test_the_resonator_takes_twice_the_force_before_it_jumps():
    designs, finer = (resonator.STRAIGHT, onset.optimise(steps=3).parameters), (12, 1, 1)
    straight, shaped = (float(onset.frequency(design, (6, 1, 1))) for design in designs)
    assert shaped == pytest.approx(straight, rel=1e-5)
    damping = sj.MaterialDamping(onset.RATIO, straight)
    before, after = (onset.onset(design, finer, 3, damping) for design in designs)
    assert after > 2 * before
