import subprocess
import sys
from xml.etree import ElementTree

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import ssmjax as sj
from tests.reference import THREE_MASS

FOLDS = THREE_MASS["frequency_response_F_0.02"][1]["folds"]


def runs(ax, linestyle):
    """The unbroken stretches of the lines in this style."""
    lines = [line.get_xydata() for line in ax.lines if line.get_linestyle() == linestyle]
    parts = [p for xy in lines for p in np.split(xy, np.flatnonzero(np.isnan(xy[:, 0])))]
    return [p[np.isfinite(p[:, 0])] for p in parts if np.isfinite(p).any()]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_import_leaves_matplotlib_alone():
    code = "import sys, ssmjax; ssmjax.plot.response; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("draw", "output"), [(sj.plot.response, None), (sj.plot.response, 0), (sj.plot.phase, 0)]
)
def test_dashes_run_from_fold_to_fold(folded, draw, output):
    ax = draw(folded, output=output)
    (low, high), (between,) = runs(ax, "-"), runs(ax, "--")
    np.testing.assert_allclose(low[[0, -1], 0], [1.4, FOLDS[0]], 2e-3)
    np.testing.assert_array_equal(between[[0, -1]], [low[-1], high[0]])
    np.testing.assert_allclose(high[[0, -1], 0], [FOLDS[1], 2.6], 2e-3)
    markers = next(line for line in ax.lines if line.get_marker() == "o")
    np.testing.assert_allclose(markers.get_xydata(), between[[0, -1]])
    assert legend(ax) == ["unstable", "fold"]


def test_no_line_joins_two_pieces(hardening):
    # The range ends between the folds, so the curve leaves it and comes back.
    branch = sj.forced_response(hardening, sj.Forcing(0.02, (1.4, 2.07)))
    ax = sj.plot.response(branch)
    drawn = runs(ax, "-") + runs(ax, "--")
    assert len(set(np.asarray(branch.piece))) == 2
    assert sum(len(run) - 1 for run in drawn) == len(branch.rms) - 2


def test_padding_and_batches(folded):
    def padded(leaf):
        per_point = np.ndim(leaf) and len(leaf) == len(folded.piece)
        return np.concatenate([leaf, leaf[:5]]) if per_point else np.asarray(leaf)

    longer = jax.tree.map(padded, folded)
    longer.piece[-5:] = -1
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), longer)
    ax = sj.plot.response(batch, label=np.array([1, 2]))
    for ours, plain in zip(runs(ax, "-"), 2 * runs(sj.plot.response(folded), "-"), strict=True):
        np.testing.assert_array_equal(ours, plain)
    assert legend(ax)[:2] == ["1", "2"]


def test_repeated_calls_share_a_legend_and_take_new_colours(folded):
    _, ax = plt.subplots()
    assert sj.plot.response({"a": folded, "b": folded}, ax=ax) is ax
    sj.plot.response(folded, label="c", ax=ax)
    sj.plot.response(folded, label="d", ax=ax, c="red", lw=3)
    assert legend(ax) == ["a", "b", "c", "d", "unstable", "fold"]
    colours = [line.get_color() for line in ax.get_legend().get_lines()[:4]]
    assert len(set(colours)) == 4 and colours[3] == "red"


def test_a_label_may_hold_mathematics(folded):
    labels = [r"$\zeta = 0.01$", r"$\zeta = $0.02", "$2 x$"]
    texts = sj.plot.response(3 * [folded], label=labels).get_legend().get_texts()
    assert [text.get_text() for text in texts[:3]] == labels


def test_other_labels_stay_text(folded, tmp_path):
    labels = ["_first", r"$5 or $\6", r"a\$b", r"<b> $\unknown$"]
    ax = sj.plot.response(4 * [folded], label=labels)
    ax.legend(loc="upper left")
    with plt.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(tmp_path / "plot.svg")
    shown = [
        text.strip("\u200b")
        for text in ElementTree.parse(tmp_path / "plot.svg").getroot().itertext()
    ]
    assert set(labels) <= set(shown)


def test_amplitude_sweep_has_its_own_axis(hardening, folded):
    ax = sj.plot.response(sj.forced_response(hardening, sj.Forcing((0.0, 0.02), 1.5)))
    assert ax.get_xlabel() == "Forcing amplitude"
    np.testing.assert_allclose(runs(ax, "-")[0][[0, -1], 0], [0, 0.02])
    with pytest.raises(sj.InputError, match="do not share"):
        sj.plot.response(folded, ax=ax)
    ax.clear()
    assert sj.plot.response(folded, ax=ax).get_xlabel().startswith("Frequency")


def test_an_output_and_its_phase_over_hertz(hardening):
    branch = sj.forced_response(hardening, sj.Forcing(1e-6, (1.4, 2.6)))
    peaks = sj.plot.response(branch, output=np.array([3.0, 0, 0]), hertz=True)
    lags = sj.plot.phase(branch, np.array([-1.0, 0, 0]), hertz=True)
    (hertz, peak), (_, lag) = (runs(ax, "-")[0].T for ax in (peaks, lags))
    w = 2 * np.pi * hertz
    np.testing.assert_allclose(peak * np.exp(-1j * lag), -3e-6 / (4 - w**2 + 0.04j * w), 1e-3)
    assert np.all(np.diff(lag) > 0)
    assert (peaks.get_xlabel(), lags.get_ylabel()) == ("Frequency (Hz)", "Phase lag (rad)")
    for other in ({"output": 0}, {"hertz": True}):
        with pytest.raises(sj.InputError, match="do not share"):
            sj.plot.response(branch, ax=peaks, **other)


def test_incomplete_branch_says_so(hardening):
    with pytest.warns(sj.AccuracyWarning):
        branch = sj.forced_response(hardening, sj.Forcing(0.02, (1.4, 2.6)), max_points=5)
    assert legend(sj.plot.response(branch, label="short")) == ["short (incomplete)"]


def test_small_orbit_is_the_linear_response(hardening):
    orbit = sj.periodic_orbit(hardening, sj.Forcing(1e-6, 1.5))
    size = 1e-6 / (2**2 - 1.5**2 + 2j * 0.01 * 2 * 1.5)
    ax = sj.plot.orbit(orbit)
    t, q = ax.lines[0].get_data()
    motion = size * np.exp(1.5j * t)
    assert ax.get_ylabel() == "Displacement of DOF index 0"
    assert t[-1] == pytest.approx(2 * np.pi / 1.5)
    np.testing.assert_allclose(q, motion.real, atol=1e-3 * abs(size))
    doubled = sj.plot.orbit(orbit, np.array([2.0, 0, 0])).lines[0].get_ydata()
    np.testing.assert_allclose(doubled, 2 * q)
    portrait = sj.plot.orbit(orbit, portrait=True).lines[0].get_xydata()
    expected = np.stack([motion, 1.5j * motion], 1).real
    np.testing.assert_allclose(portrait, expected, atol=1e-3 * abs(size))


def test_orbits_keep_the_dof_and_dash_the_unstable(folded):
    first, *rest = folded.orbits_at(2.07)
    ax = sj.plot.orbit(rest, ax=sj.plot.orbit(first, 1))
    assert [line.get_linestyle() for line in ax.lines[:3]] == ["-", "--", "-"]
    assert ax.get_ylabel().endswith("index 1")
    assert sj.plot.orbit(first, 0, ax=ax).get_ylabel() == "Displacement"


def test_bad_input(folded):
    for draw, cause in [
        (lambda: sj.plot.response([]), "empty"),
        (lambda: sj.plot.response(folded.peak()), "cannot draw this Orbit"),
        (lambda: sj.plot.response([folded, folded], label="one"), "one label for each"),
        (lambda: sj.plot.response(folded, ax=plt.figure()), "ax is a Figure"),
        (lambda: jax.jit(sj.plot.response)(folded), "draw it outside"),
        (lambda: sj.plot.orbit(folded.peak(), 3), "from 0 to 2"),
    ]:
        with pytest.raises(sj.InputError, match=cause):
            draw()
