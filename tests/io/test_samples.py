"""Files that other programs wrote. They are not part of the project, and may be absent."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import ssmjax as sj
from ssmjax import io

SAMPLES = Path(__file__).parents[3] / "shared" / "samples"
ROTOR = np.array([0] * 6 + [1046.3701, 1046.3701, 1878.2409, 2123.2970])

pytestmark = pytest.mark.skipif(not SAMPLES.is_dir(), reason="the samples are absent")


@pytest.mark.parametrize(
    ("files", "size", "hertz"),
    [
        ("abaqus/rotorDiscTestMASS1.mtx abaqus/rotorDiscTestSTIF1.mtx", 345, ROTOR),
        (
            "ansys/rotorAnsysMassMatrixSparse.txt ansys/rotorAnsysStiffnessMatrixSparse.txt",
            345,
            ROTOR / 10,
        ),
        ("calculix/beam.mas calculix/beam.sti", 192, [234.6564, 658.9221, 692.1182, 1498.379]),
        ("matlab/nlvib_beam.mat", 16, [19.630265, 123.03035, 344.67051]),
    ],
)
def test_frequencies(files, size, hertz):
    paths = [SAMPLES / name for name in files.split()]
    if len(paths) == 1:
        system = io.read_system(*paths)
        assert system.damping.shape == (size, size)
        assert system.load.shape == (size,)
    else:
        system = io.read_system(mass=paths[0], stiffness=paths[1])
    assert system.size == size
    found = sj.modal_basis(system).frequencies[: len(hertz)] / (2 * np.pi)
    np.testing.assert_allclose(found, hertz, rtol=3e-7)


@pytest.mark.parametrize(
    ("file", "rigid", "hertz"),
    [
        ("abaqus/b33_STIF1.mtx", 6, [11.623034, 11.623034, 164.37452]),
        ("ansys/file.full", 0, [1283.2004, 1283.2004, 5781.9749]),
        ("nastran/inboard_mk.op4", 6, [47.926681, 47.985939, 53.273647]),
        ("calculix/c3d20r.sti", 0, [95.5958, 280.3539, 631.2537]),
        ("calculix/c3d8i.sti", 0, [97.67084, 288.5825, 708.0995]),
        ("calculix/s8r.sti", 0, [96.50721, 279.3074, 612.4898]),
        ("calculix/b32.sti", 0, [99.00075, 285.3412, 708.4707]),
    ],
)
def test_singular_masses_repeated_labels_and_binary_files(file, rigid, hertz):
    system = io.read_system(SAMPLES / file)
    for sparse in (False, True):
        found = sj.modal_basis(system, rigid + 3, sparse=sparse).frequencies
        np.testing.assert_allclose(np.asarray(found) / (2 * np.pi), [0] * rigid + hertz, rtol=1e-5)


@pytest.mark.parametrize(
    "files",
    [
        "abaqus/rotorDiscTestSTIF1.mtx abaqus/rotorDiscTestMASS1.mtx",
        "ansys/rotorAnsysStiffnessMatrixSparse.txt ansys/rotorAnsysMassMatrixSparse.txt",
        "calculix/beam.sti calculix/beam.mas",
        "calculix/c3d20r.sti calculix/c3d20r.mas",
    ],
)
def test_the_order_of_two_files_shows_without_their_names(tmp_path, files):
    stiffness, mass = tmp_path / "a", tmp_path / "b"
    for file, copy in zip(files.split(), (stiffness, mass), strict=True):
        shutil.copy(SAMPLES / file, copy)
    io.read_system(mass=mass, stiffness=stiffness)
    with pytest.raises(sj.InputError, match="wrong order"):
        io.read_system(mass=stiffness, stiffness=mass)


@pytest.mark.parametrize(("name", "added"), [("straight", (20, 21)), ("curved", (11, 5, 16, 6, 7))])
def test_steady_state_tool_selections(name, added):
    system = io.read_system(SAMPLES / f"matlab/sst_{name}_beam.mat")
    found = sj.select_modes(system, initial=range(5), tolerance=0.05).rounds[0].added
    assert (found if name == "curved" else tuple(sorted(found))) == added


@pytest.mark.slow
@pytest.mark.optimised
def test_a_bracket_from_its_mesh_to_its_curve():
    """At order 5 two of its Ritz vectors make a torus bifurcation, which larger spans lack."""
    mesh = io.read_mesh(SAMPLES / "meshes" / "bracket.msh")
    part = sj.models.solid(mesh, 2.1e5, 0.3, 7.8e-9, "root", sj.Rayleigh(mass=7.1))
    shaker = sj.Forcing(1.2e5, (677.0, 741.0))
    branch = sj.forced_response(sj.reduce(part, shaker), shaker, sj.HarmonicBalance())
    assert branch.peak().rms == pytest.approx(0.0850971, rel=1e-4)  # Of the whole model.
    assert not branch.bifurcations
