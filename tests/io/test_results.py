import csv
import dataclasses

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io

import ssmjax as sj
from ssmjax import InputError, io
from ssmjax.continuation.curve import Point, Status
from ssmjax.forces import ProjectedForce
from ssmjax.io.results import stored_branch, stored_results
from ssmjax.reduction.reduction import Change, Reduction
from ssmjax.response import Equations, Problem
from ssmjax.response.methods.modal_equations import forced_equations
from ssmjax.selection.algorithm import Round
from tests.helpers import duffing
from tests.io.test_fuzz import outcomes

FORCING = sj.Forcing(0.1, (0.5, 2.0))


def again(folder, value, **options):
    io.save(folder / "result.npz", value)
    return io.load(folder / "result.npz", **options)


def assert_identical(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


def rewritten(path, **changes):
    with np.load(path) as file:
        arrays = {
            name: value for name, value in (dict(file) | changes).items() if value is not None
        }
    np.savez(path, **arrays)
    return path


@pytest.fixture(scope="module")
def model(three_mass):
    return sj.project(three_mass, [0, 2])


@pytest.fixture(scope="module")
def branch():
    return sj.forced_response(duffing(), FORCING)


MODEL_PARTS = "force", "limit", "scope", "follow"  # The last is found again, or warned of.


@pytest.mark.parametrize(
    ("kind", "stored"),
    [
        (sj.Curvature, [*stored_results.CURVATURE]),
        (Round, [*stored_results.ROUND, "curvature"]),
        (sj.Selection, [*stored_results.SELECTION, "rounds"]),
        (sj.ReducedModel, [*stored_results.MODEL, *MODEL_PARTS]),
        (Change, [*stored_results.CHANGE]),
        (
            Reduction,
            [*stored_results.MODEL, *stored_results.REDUCTION, "changes", *MODEL_PARTS],
        ),
        (sj.Orbit, [*stored_results.ORBIT]),
        (sj.Branch, [*stored_branch.COURSE, "problem", "points"]),
        (Point, [*stored_branch.POINTS]),
        (Problem, [*stored_branch.PROBLEM, "equations", "method"]),
        (Equations, [*stored_branch.EQUATIONS, *stored_branch.MATRIX, "force", "live", "brief"]),
        (sj.Shooting, [*stored_branch.SHOOTING, "solver"]),
        (sj.HarmonicBalance, [*stored_branch.HARMONIC_BALANCE]),
    ],
)
def test_every_field_of_a_result_has_its_place_in_the_format(kind, stored):
    fields = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
    assert {name.lstrip("_") for name in fields} == set(stored)


def test_every_way_for_a_branch_to_end_has_a_word():
    assert {*stored_branch.STATUSES.values(), Status.RUNNING, Status.SKIPPED} == {
        code for name, code in vars(Status).items() if name.isupper()
    }


def test_selections_and_models_come_back_whole(tmp_path, three_mass, model):
    selection = sj.select_modes(three_mass, initial=[0], max_modes=2)
    resonant = Round((0,), None, (), "resonance: µ")
    changed = dataclasses.replace(
        selection,
        rounds=(resonant, *selection.rounds),
        shapes=jnp.eye(3)[:, : len(selection.modes)],
        converged=jnp.ones(len(selection.modes), bool),
    )
    unloaded = dataclasses.replace(model, load=None)
    changes = Change((0, 1, 2), (), "start", 3, None), Change((), (1,), "unused", 2, np.inf)
    story = {"accuracy": 0.01, "accurate": False, "changes": changes, "message": "Not met."}
    reduction = Reduction(**vars(model), error_estimate=jnp.array(0.5, float), **story)
    for value in (selection, changed, selection.rounds[0].curvature, model, unloaded, reduction):
        assert_identical(again(tmp_path, value), value)
    assert str(again(tmp_path, selection)) == str(selection)


def test_a_branch_and_its_orbits_come_back_whole(tmp_path, branch):
    loaded = again(tmp_path, branch)
    assert_identical(loaded, branch)
    assert [found.kind for found in loaded.bifurcations] == ["fold", "fold"]
    assert_identical(loaded.peak(), branch.peak())
    assert_identical(loaded.orbits_at(1.4), branch.orbits_at(1.4))
    assert_identical(again(tmp_path, branch.peak()), branch.peak())


@pytest.mark.parametrize(
    "method",
    [sj.HarmonicBalance(9, max_steps=64), sj.Shooting(64, solver=diffrax.Tsit5(), tolerance=1e-3)],
)
def test_methods_and_coupled_tensors_are_stored(tmp_path, branch, model, method):
    problem = branch._problem
    equations = forced_equations(model, FORCING, cycles=2)
    shapes = {"shapes": model.shapes, "mass_shapes": model.mass_shapes}
    problem = dataclasses.replace(problem, method=method, equations=equations, **shapes)
    changed = dataclasses.replace(branch, _problem=problem)
    assert_identical(again(tmp_path, changed), changed)
    with np.load(tmp_path / "result.npz") as file:
        np.testing.assert_array_equal(file["force/cubic"], model.force.cubic)


@pytest.mark.slow
def test_a_backbone_and_a_padded_branch(tmp_path, branch):
    backbone = sj.backbone(duffing(), 0, 1.0)
    assert_identical(again(tmp_path, backbone).orbits_at(0.5), backbone.orbits_at(0.5))
    padded = jax.jit(lambda: sj.forced_response(duffing(), FORCING))()
    loaded = again(tmp_path, padded)
    np.testing.assert_array_equal(loaded.rms, padded.rms[padded.mask])
    np.testing.assert_allclose(loaded.peak().rms, branch.peak().rms, rtol=1e-5)


def test_a_cubic_force_that_went_through_the_full_system_is_stored_as_tensors(tmp_path, branch):
    # A whole system of many modes is solved in this form.
    through = ProjectedForce(duffing(cubic=3.0, quadratic=5.0).force, jnp.array([[2.0]]))
    loaded = again(tmp_path, eqx.tree_at(lambda b: b._problem.equations.force, branch, through))
    force = loaded._problem.equations.force
    np.testing.assert_allclose(force(jnp.ones(1), jnp.ones(1)), [2 * (5 * 2**2 + 3 * 2**3)])


@pytest.mark.slow
def test_a_branch_of_a_python_function_needs_its_model_for_orbits(tmp_path):
    def system(strength):
        return sj.System([[1.0]], [[1.0]], [[0.05]], lambda q, v: strength * q**5 + v**3, [1.0])

    own = system(1.0)
    branch = sj.forced_response(own, FORCING)
    bare = again(tmp_path, again(tmp_path, branch))
    assert str(bare) == str(branch)
    np.testing.assert_array_equal(bare.stable, branch.stable)
    with pytest.raises(InputError, match=r"io.load\(path, model="):
        bare.peak()
    for model in (own, sj.project(own, [0])):
        loaded = io.load(tmp_path / "result.npz", model=model)
        np.testing.assert_allclose(loaded.peak().rms, branch.peak().rms, rtol=1e-10)
    for wrong in (system(1.01), sj.models.three_mass(), "model"):
        with pytest.raises(InputError, match="does not have the force"):
            io.load(tmp_path / "result.npz", model=wrong)


def with_force(force):
    return sj.System([[1.0]], [[1.0]], [[0.05]], force, [1.0])


def beyond_tensors(kind):
    """A spring `q^3` with a damper `0.1 v^3`, for which the saved tensors have no place."""
    if kind == "sum":
        return with_force(sj.Polynomial(cubic=[[[[1.0]]]]) + (lambda q, v: 0.1 * v**3))
    cubic = np.zeros((1, 2, 2, 2))
    cubic[0, 0, 0, 0], cubic[0, 1, 1, 1] = 1.0, 0.1
    return with_force(sj.Polynomial(np.zeros((1, 2, 2)), cubic))


@pytest.mark.parametrize("kind", ["velocities", "sum"])
def test_a_model_with_more_than_tensors_is_refused(tmp_path, kind):
    model = sj.project(beyond_tensors(kind), [0])
    story = {"accuracy": 0.01, "accurate": True, "changes": (), "message": ""}
    for value in (model, Reduction(**vars(model), error_estimate=jnp.array(0.0), **story)):
        with pytest.raises(InputError, match="a term in the velocity"):
            io.save(tmp_path / "model.npz", value)
    assert not list(tmp_path.iterdir())


def test_a_sum_of_cubic_terms_is_saved_with_all_of_them(tmp_path):
    system = with_force(sj.Polynomial(quadratic=[[[5.0]]]) + (lambda q, v: 3 * q**3))
    loaded = again(tmp_path, sj.project(system, [0]))
    np.testing.assert_allclose(loaded.force(jnp.array([2.0])), [5 * 2**2 + 3 * 2**3])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["velocities", "sum"])
def test_a_branch_with_more_than_tensors_needs_its_model_for_orbits(tmp_path, kind):
    model = sj.project(beyond_tensors(kind), [0])
    branch = sj.forced_response(model, FORCING)
    with pytest.raises(InputError, match=r"io.load\(path, model="):
        again(tmp_path, branch).peak()
    loaded = again(tmp_path, branch, model=model)
    np.testing.assert_allclose(loaded.peak().rms, branch.peak().rms, rtol=1e-10)
    with pytest.raises(InputError, match="does not have the force"):
        again(tmp_path, branch, model=with_force(sj.Polynomial(cubic=[[[[1.0]]]])))


def test_a_branch_exports_to_csv_and_matlab(tmp_path, branch):
    io.save(tmp_path / "branch.CSV", branch)
    io.save(tmp_path / "branch.mat", branch)
    with open(tmp_path / "branch.CSV", newline="") as file:
        rows = list(csv.DictReader(file))
    matlab = scipy.io.loadmat(tmp_path / "branch.mat", squeeze_me=True)
    for name in ("frequency", "amplitude", "rms", "stable", "piece", "error_estimate"):
        np.testing.assert_array_equal([float(row[name]) for row in rows], getattr(branch, name))
        np.testing.assert_array_equal(matlab[name], getattr(branch, name))
    folds = [float(fold.frequency) for fold in branch.folds]
    assert [float(row["frequency"]) for row in rows if row["bifurcation"] == "fold"] == folds
    assert matlab["frequency"][[len(k) > 0 for k in matlab["bifurcation"]]].tolist() == folds
    assert (matlab["swept"], matlab["complete"]) == ("frequency", 1)
    with pytest.raises(InputError, match="for other programs"):
        io.load(tmp_path / "branch.mat")


def test_a_failed_save_leaves_the_earlier_file(tmp_path, model, monkeypatch):
    path = tmp_path / "model.npz"
    io.save(path, model)
    before = path.read_bytes()

    def fill_the_disk(file, **arrays):
        file.write(b"PK")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez_compressed", fill_the_disk)
    with pytest.raises(InputError, match="No space left"):
        io.save(path, model)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == before


def test_what_cannot_be_saved(tmp_path, three_mass, model):
    function = sj.System(np.eye(3), np.diag([1.0, 2, 3]), force=lambda q, v: q**5)
    path = tmp_path / "result.npz"
    for target, value, message in [
        (path, three_mass, "A System cannot be saved"),
        (path, sj.project(function, [0, 2]), "Save the selection"),
        (path, jax.tree.map(lambda x: np.stack([x, x]), model), "batch"),
        (tmp_path / "model.csv", model, "Only a branch"),
        (tmp_path / "absent" / "model.npz", model, "Cannot write"),
        (model, path, "Pass a file's name"),
    ]:
        with pytest.raises(InputError, match=message):
            io.save(target, value)
    with pytest.raises(InputError, match="outside `jit`"):
        eqx.filter_jit(io.save)(path, model)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ssmjax_format": 4}, "newer format, version 4.*Upgrade"),
        ({"kind": "torus"}, "newer release"),
        ({"ssmjax_format": None}, "read_system"),
        ({"damping": None}, "damping is missing"),
        ({"damping": np.eye(3)}, "damping has the wrong shape"),
        ({"modes": np.array([0.5, 1])}, "modes has the wrong type"),
        ({"modes": np.array([0, None])}, "damaged"),
    ],
)
def test_a_file_that_cannot_be_loaded_is_named(tmp_path, model, changes, message):
    io.save(tmp_path / "model.npz", model)
    with pytest.raises(InputError, match=message):
        io.load(rewritten(tmp_path / "model.npz", **changes))


def test_truncated_and_damaged_files(tmp_path, model):
    path = tmp_path / "model.npz"
    io.save(path, model)
    with pytest.raises(InputError, match=r"io\.load"):
        io.read_system(path)
    whole = path.read_bytes()
    for length in (0, 1, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="truncated"):
            io.load(path)
    assert outcomes(tmp_path, [whole], 300, lambda path, _: io.load(path).stiffness) > 0.2


def test_rounding_to_float32_is_reported(tmp_path, model):
    io.save(tmp_path / "model.npz", model)
    with jax.enable_x64(False), pytest.warns(sj.AccuracyWarning, match="jax_enable_x64"):
        assert io.load(tmp_path / "model.npz").shapes.dtype == np.float32
