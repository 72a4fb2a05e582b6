"""Slow sweeps, against the orbits that a branch has at each value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ssmjax as sj
from ssmjax.numerics import flow_for
from ssmjax.response.sweeping import swept_chords
from tests.helpers import duffing


@pytest.fixture(scope="module")
def branch():
    return sj.forced_response(duffing(), sj.Forcing(0.1, (0.6, 2.0)))


def test_a_sweep_has_hysteresis_and_starts_low(branch):
    large, _, small = (float(sj.observe(orbit, 0).peak) for orbit in branch.orbits_at(1.3))
    sweep = branch.track([1.3, 0.6, 1.3, 1.3, np.nextafter(2.0, 3), 1.3])
    peaks = np.asarray(sj.observe(sweep, 0).peak)
    np.testing.assert_allclose(peaks[[0, 2, 3, 5]], [small, large, large, small], rtol=1e-6)
    np.testing.assert_array_equal(sweep.frequency, [1.3, 0.6, 1.3, 1.3, 2.0, 1.3])
    assert sweep.stable.all()
    assert len(list(sweep)) == 6
    assert sj.observe(sweep[-4], 0).peak == pytest.approx(large)
    assert f"{sweep.rms[2]:.6g}" in str(sweep)


def test_bad_values_are_refused(branch):
    with pytest.raises(sj.InputError, match=r"frequency 2\.5, outside .* Widen"):
        branch.track([1.0, 2.5])
    for values in ([], 1.0):
        with pytest.raises(sj.InputError, match="at least one frequency"):
            branch.track(values)
    with pytest.raises(IndexError):
        branch.track([1.0])[1]


def test_a_branch_that_was_cut_short_warns_and_its_gap_is_nan():
    with pytest.warns(sj.AccuracyWarning, match="incomplete"):
        short = sj.forced_response(duffing(), sj.Forcing(0.1, (0.6, 2.0)), max_points=5)
    with pytest.warns(sj.AccuracyWarning) as said:
        sweep = short.track([0.6, 1.3])
    assert len(said) == 2
    assert "would not" in str(said[0].message)
    assert "no stable orbit" in str(said[1].message)
    assert np.isnan(sj.observe(sweep, 0).peak).tolist() == [False, True]


# Level chords, as (from, to, height, stable). None is stable from 6 to 7.
CHORDS = [(0, 2, 5, 1), (2, 3, 4.9, 0), (1, 4, 4, 1), (1, 6, 1, 1), (3, 5, 6, 1), (7, 9, 2, 1)]


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["eager", "jit"])
def test_jumps_go_to_the_nearest_stable_orbit_between_the_values_too(wrap):
    rows = [x for chord in CHORDS for x in (chord, (0, 0, 0, 0))]
    start, end, height, stable = np.array(rows, float).T
    ends = np.stack([np.stack([0 * x, x, height, height], 1) for x in (start, end)])

    def heights(values):
        flow = flow_for(values)
        places, found, leapt = swept_chords(flow, *flow.arrays((ends, stable > 0)), 1, values)
        return jnp.where(found, jnp.asarray(height)[places], np.nan), leapt

    values = [6.5, 1.5, 0.0, 2.5, 0.5, 4.5, 6.5, 5.5, 8.0, 3.5]
    expected = [np.nan, 1, 5, 4, 5, 6, np.nan, 1, 2, 1]
    found, leapt = wrap(heights)(np.array(values))
    np.testing.assert_array_equal(found, expected)
    assert np.flatnonzero(leapt).tolist() == [8, 9]
