"""Supports in each convention, and masses that are only semi-definite."""

import tracemalloc

import jax
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse

import ssmjax as sj
from ssmjax import InputError, io
from tests.io import files
from tests.io.files import strip, triplets, write

M, K = strip(6)
ROOT, FREE = [0, 1], np.s_[2:, 2:]
LOAD = np.r_[0, 0, np.linspace(1, 2, 12)]


def held(matrix, fixed, diagonal, rows=True, columns=True):
    matrix = matrix.copy()
    matrix[fixed] *= not rows
    matrix[:, fixed] *= not columns
    matrix[fixed, fixed] = diagonal
    return matrix


def sprung(matrix, fixed, spring):
    return held(matrix, fixed, matrix[fixed, fixed] + spring, False, False)


def bordered(mass, stiffness, ties, twice=False):
    block = np.zeros((len(ties),) * 2)
    if twice:
        block = np.kron([[-1, 1], [1, -1]], np.eye(len(ties))) * np.abs(ties).max()
        ties = np.r_[ties, ties]
    return np.pad(mass, (0, len(ties))), np.block([[stiffness, ties.T], [ties, block]])


def picks(k, fixed):
    return np.eye(len(k))[fixed] * k.max()


CONVENTIONS = {
    "1e36": lambda m, k, f: (m, held(k, f, 1e36, False, False)),
    "penalty": lambda m, k, f: (m, sprung(k, f, 1e16 * k.max())),
    "mild penalty": lambda m, k, f: (m, sprung(k, f, 1e10 * k.max())),
    "multiplied diagonal": lambda m, k, f: (m, sprung(k, f, 1e20 * k[f, f])),
    "one penalty in both": lambda m, k, f: [
        sprung(a, f, 1e8 * max(k.max(), m.max())) for a in (m, k)
    ],
    "a penalty in each": lambda m, k, f: [sprung(a, f, 1e9 * a.max()) for a in (m, k)],
    "unit rows": lambda m, k, f: (held(m, f, 1), held(k, f, 1)),
    "unit rows in K alone": lambda m, k, f: (m, held(k, f, 1)),
    "unit rows in K, empty in M": lambda m, k, f: (held(m, f, 0), held(k, f, 1)),
    "unit rows in K, tiny in M": lambda m, k, f: (held(m, f, 1e-300), held(k, f, 1)),
    "diagonal kept, empty in M": lambda m, k, f: (held(m, f, 0), held(k, f, k[f, f])),
    "empty rows": lambda m, k, f: (held(m, f, 0), held(k, f, 0)),
    "rows cleared": lambda m, k, f: (held(m, f, 0, columns=False), held(k, f, 1, columns=False)),
    "columns cleared": lambda m, k, f: (m, held(k, f, k.max(), rows=False)),
    "multipliers": lambda m, k, f: bordered(m, k, picks(k, f)),
    "mixed multipliers": lambda m, k, f: bordered(m, k, np.tri(len(f) + 1, len(f)) @ picks(k, f)),
    "double multipliers": lambda m, k, f: bordered(m, k, picks(k, f), twice=True),
}
FORMATS = {
    "matrix market": lambda a: files.matrix_market(a, "general"),
    "from 1": triplets,
    "from 0": files.from_zero,
    "dense": lambda a: files.dense(a, ",", "{:.17g}"),
    "boeing": lambda a: files.boeing(a, "RUA", "(3E25.16)"),
    "petsc": files.petsc,
    "abaqus": lambda a: files.abaqus(a, [(row // 6, 1 + row % 6) for row in range(len(a))]),
}


def lowest(mass, stiffness):
    """By the flexibilities, which a singular mass or a stiff spring does not spoil."""
    scale = np.outer(*[stiffness.diagonal() ** -0.5] * 2)
    return scipy.linalg.eigvalsh(mass * scale, stiffness * scale)[::-1][:3] ** -0.5


def random_structure(random):
    """A beam or a net of springs with 14 rows, in any units, and two rows that hold it."""
    if random.random() < 0.5:
        mass, stiffness = strip(6, random.uniform(0.1, 0.3, 6))
        fixed = [[0, 1], [12, 13], [0, 12], [4, 10]][random.integers(4)]
        massless = np.arange(14) % 2 == 1
        length = np.outer(*[np.tile([1, 10.0 ** random.integers(-5, 4)], 7)] * 2)
        mass, stiffness = mass * length, stiffness * length
    else:
        links = np.triu(random.random((14, 14)) < 0.2, 1) | np.eye(14, k=1, dtype=bool)
        springs = links * random.uniform(1, 9, (14, 14))
        stiffness = np.diag((springs + springs.T).sum(1)) - springs - springs.T
        mass = np.abs(stiffness) / 10 + np.diag(random.uniform(1, 2, 14))
        fixed, massless = sorted(random.choice(14, 2, replace=False)), np.arange(14) % 4 == 1
    if random.random() < 0.4:
        mass = np.diag(mass.diagonal() * ~(massless & (random.random() < 0.7)))
    return mass * 10 ** random.uniform(-12, 6), stiffness * 10 ** random.uniform(-6, 6), fixed


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 3))])
@pytest.mark.parametrize("convention", CONVENTIONS)
def test_random_structures_in_each_convention_keep_their_frequencies(tmp_path, convention, seed):
    random = np.random.default_rng([seed, *convention.encode()])
    for place, form in enumerate(FORMATS):
        mass, stiffness, fixed = random_structure(random)
        free = np.ix_(*[np.setdiff1d(range(14), fixed)] * 2)
        texts = map(FORMATS[form], CONVENTIONS[convention](mass, stiffness, fixed))
        paths = [write(tmp_path, text, name) for text, name in zip(texts, "ab", strict=True)]
        system = io.read_system(mass=paths[0], stiffness=paths[1])
        found = sj.modal_basis(system, 3, sparse=bool(place % 2)).frequencies
        np.testing.assert_allclose(found, lowest(mass[free], stiffness[free]), 1e-6, err_msg=form)
        assert system.size == 12 or convention == "mild penalty", form


@pytest.mark.parametrize("convention", [name for name in CONVENTIONS if name != "mild penalty"])
def test_the_way_back_to_the_files_rows(tmp_path, convention):
    mass, stiffness = CONVENTIONS[convention](M, K, ROOT)
    variables = {"M": mass, "K": stiffness, "f": LOAD, "subs3": [[14, 3, 14, 14]], "vals3": [2]}
    scipy.io.savemat(tmp_path / "model.mat", variables)
    system = io.read_system(tmp_path / "model.mat")
    np.testing.assert_allclose(system.stiffness, K[FREE], rtol=1e-15)
    assert system.load.tolist() == LOAD[2:].tolist()
    assert system.force.cubic.indices.tolist() == [[11, 0, 11, 11]]
    assert system.origin.rows.tolist() == list(range(2, 14))
    assert "Removed rows 0, 1 (from 0): " in system.origin.message
    assert system.origin.expand(system.load)[:14].tolist() == LOAD.tolist()


def test_multipliers_tie_dofs_and_carry_the_load_the_damping_and_the_force(tmp_path):
    # A clamp, a lever, a chain of equal displacements, and one constraint that repeats two.
    ties = np.zeros((6, 14))
    ties[[0, 1, 2, 2, 3, 3, 4, 4], [0, 1, 5, 12, 6, 8, 8, 10]] = [1, 1, 1, -3, 1, -1, 1, -1]
    ties[5] = ties[3] + 0.3 * ties[4]
    random = np.random.default_rng(0)
    subs, vals, quadratic = (
        random.integers(1, 15, (30, 4)),
        random.random(30),
        random.random((14,) * 3),
    )
    mass, stiffness = bordered(M, K, ties)
    variables = {"M": mass, "K": stiffness, "C": mass / 8, "f": LOAD, "f2": quadratic}
    scipy.io.savemat(tmp_path / "model.mat", variables | {"subs3": subs, "vals3": vals})
    system = io.read_system(tmp_path / "model.mat")
    null, origin = scipy.linalg.null_space(ties), system.origin
    found = sj.modal_basis(system, 3).frequencies
    np.testing.assert_allclose(found, lowest(null.T @ M @ null, null.T @ K @ null), rtol=1e-9)
    np.testing.assert_allclose(system.damping, system.mass / 8, rtol=1e-14)

    q = np.linalg.solve(system.stiffness, system.load)
    u = np.asarray(jax.jit(origin.expand)(q))[:14]
    np.testing.assert_allclose(
        u, null @ np.linalg.solve(null.T @ K @ null, null.T @ LOAD), atol=1e-13
    )
    force = quadratic @ u @ u + np.bincount(subs[:, 0] - 1, vals * u[subs[:, 1:] - 1].prod(1), 14)
    np.testing.assert_allclose(system.force(q), origin.restrict(np.pad(force, (0, 6))), atol=1e-20)


def test_a_constraint_on_every_dof_is_refused_before_it_fills_the_matrices():
    identity, mean = scipy.sparse.eye_array(20_000), np.ones((1, 20_000))
    stiffness = scipy.sparse.block_array([[identity, mean.T], [mean, None]])
    with pytest.raises(InputError, match="ties 19,999 DOFs"):
        io.read_system(mass=identity, stiffness=stiffness)


def modal_model():
    """Three rigid-body modes and five elastic ones, with the rounding of their projection."""
    noise = np.random.default_rng(0).normal(size=(8, 8)) * 1e-5
    return np.eye(8), noise @ noise.T + np.diag([0, 0, 0, 3.1e5, 2.7e6, 1.9e7, 6.3e8, 4.4e9])


OSCILLATOR = scipy.linalg.block_diag(1, M[FREE]), scipy.linalg.block_diag(1, K[FREE])


@pytest.mark.parametrize(
    ("matrices", "load"),
    [
        ((np.eye(3), np.diag([1, 4, 1e30])), None),
        ((M, sprung(K, ROOT, 1e12)), None),
        ((sprung(M, ROOT, 1e8), K), None),
        (modal_model(), None),
        (OSCILLATOR, np.ones(13)),
        ((2 * OSCILLATOR[0], held(OSCILLATOR[1], [0], 0)), None),
        ((np.diag([1e3, 1]), np.array([[1001, -1], [-1, 1]])), None),
    ],
    ids=["diagonal", "mild", "large mass", "modal", "loaded", "free mass", "absorber"],
)
def test_what_only_looks_like_a_support_stays(tmp_path, matrices, load):
    np.savez(tmp_path / "model.npz", M=matrices[0], K=matrices[1], f=[] if load is None else load)
    for options in ({}, {"load": False}):
        system = io.read_system(tmp_path / "model.npz", **options)
        np.testing.assert_array_equal(system.stiffness, matrices[1])
        assert not system.origin.removed


@pytest.mark.parametrize(
    "variables",
    [
        {"M": OSCILLATOR[0], "K": OSCILLATOR[1], "subs3": [[1, 2, 2, 2]], "vals3": [1]},
        {"M": OSCILLATOR[0], "K": OSCILLATOR[1], "C": np.ones((13, 13))},
        {"M": M, "K": held(K, ROOT, 1), "f": np.ones(14)},
        {"M": M, "K": held(K, ROOT, 7e5)},
        {"M": held(M, ROOT, 1), "K": held(K, ROOT, 0)},
        {"M": held(M, ROOT, 3), "K": held(K, ROOT, 7e5)},
    ],
)
def test_a_doubtful_row_stays_with_a_warning_that_fixed_settles(tmp_path, variables):
    np.savez(path := tmp_path / "model.npz", **variables)
    with pytest.warns(sj.AccuracyWarning, match=r"rows? 0.* uncoupled.*fixed=False"):
        assert io.read_system(path).size == len(variables["K"])
    assert io.read_system(path, fixed=False).size == len(variables["K"])
    assert io.read_system(path, fixed=range(len(variables["K"]) - 12)).size == 12


def test_a_penalty_between_two_rows_that_rounds_their_stiffness_away():
    tie = np.outer(*[np.eye(12)[4] - np.eye(12)[8]] * 2)
    assert io.read_system(mass=M[FREE], stiffness=K[FREE] + 1e14 * tie).size == 12
    with pytest.warns(sj.AccuracyWarning, match=r"ties rows 4, 8 .* rounded away"):
        io.read_system(mass=M[FREE], stiffness=K[FREE] + 1e30 * tie)


def test_fixed_overrides_the_judgement():
    unit = {"mass": held(M, ROOT, 1), "stiffness": held(K, ROOT, 1)}
    assert io.read_system(**unit, fixed=False).size == io.read_system(**unit, fixed=[]).size == 14
    for fixed in ([0, 12], np.isin(range(14), [0, 12]), {12, 0}):
        system = io.read_system(mass=M, stiffness=K, fixed=fixed)
        assert system.origin.rows.tolist() == [*range(1, 12), 13]
    for fixed, message in [([14], "0 to 13"), ([-1], "0 to 13"), (range(14), "Every DOF")]:
        with pytest.raises(InputError, match=message):
            io.read_system(mass=M, stiffness=K, fixed=fixed)
    for fixed in (True, "root", [0.5], [[0], [1, 2]]):
        with pytest.raises(InputError, match="list of the file's rows"):
            io.read_system(mass=M, stiffness=K, fixed=fixed)


def test_matrices_from_files_lose_their_supports_and_plain_arrays_never(tmp_path):
    matrices = held(M, ROOT, 1), held(K, ROOT, 1)
    assert sj.System(*matrices).size == 14
    read = [io.read_matrix(write(tmp_path, files.from_zero(matrix))) for matrix in matrices]
    assert sj.System(*read, load=LOAD).load.tolist() == LOAD[2:].tolist()
    assert io.align(*read)[1].shape == (12, 12)


def test_a_force_that_cannot_be_renumbered_is_warned_of():
    unit = {"mass": held(M, ROOT, 1), "stiffness": held(K, ROOT, 1)}
    with pytest.warns(sj.AccuracyWarning, match="force must number the 12 DOFs"):
        io.read_system(**unit, cubic=([[5, 5, 5, 5]], [1.0]))
    io.read_system(**unit, cubic=([[5, 5, 5, 5]], [1.0]), fixed=ROOT)
    for size in (12, 14):
        quadratic = np.zeros((size,) * 3)
        quadratic[-1, -1, -1] = 2
        assert io.read_system(**unit, quadratic=quadratic).force(np.ones(12))[-1] == 2


@pytest.mark.parametrize(
    ("convention", "load"),
    [("penalty", np.r_[1e20, LOAD[1:]]), ("multipliers", np.r_[LOAD, 0.1, 0])],
)
def test_a_prescribed_displacement_is_not_dropped_in_silence(convention, load):
    mass, stiffness = CONVENTIONS[convention](M, K, ROOT)
    with pytest.warns(sj.AccuracyWarning, match="prescribe a displacement"):
        io.read_system(mass=mass, stiffness=stiffness, load=load)


def test_a_cut_does_not_pass_for_a_support_or_a_massless_row(tmp_path):
    lumped = np.diag(np.tile([0.65, 0], 6))

    def read(mass, stiffness):
        return io.read_system(mass=write(tmp_path, mass, "a"), stiffness=write(tmp_path, stiffness))

    assert read(triplets(lumped), triplets(K[FREE])).size == 12
    with pytest.warns(sj.AccuracyWarning, match="ends early.*first row 9"):
        read(triplets(lumped[:10]), triplets(K[FREE]))
    with pytest.raises(InputError, match="ends early"):
        read(triplets(M[2:-1, 2:-1]), triplets(K[FREE]))
    for mass in (lumped, M[FREE]):
        for stiffness in (K[FREE][:-1], held(K[FREE], [11], 0, False, False)):
            with pytest.raises(InputError, match="truncated"):
                read(triplets(mass), triplets(stiffness))


def test_repeated_labels_are_ordinary(tmp_path):
    write(tmp_path, "1.1\n1.2\n1.1\n2.1\n", "job.dof")
    write(tmp_path, triplets(np.triu(files.MASS)), "job.mas")
    path = write(tmp_path, triplets(np.triu(files.STIFFNESS)), "job.sti")
    system = io.read_system(path, load=write(tmp_path, "2, 1, 5.5\n1, 2, 1\n"))
    np.testing.assert_array_equal(system.stiffness, files.STIFFNESS)
    assert system.load.tolist() == [0, 1, 0, 5.5]
    with pytest.raises(InputError, match="node 1 in direction 1, which stands for several rows"):
        io.read_system(path, load=write(tmp_path, "1, 1, 5.5\n"))


@pytest.mark.slow
def test_a_large_semi_definite_model_with_ties_forms_nothing_dense(tmp_path):
    # A chain of cells, each a mass between two massless rows. Multipliers join the cells.
    cells = 34_000
    size, starts = 3 * cells, 3 * np.arange(cells)
    stiffness = scipy.sparse.kron(
        scipy.sparse.eye_array(cells), [[2, -2, 0], [-2, 4, -2], [0, -2, 2]]
    )
    identity = scipy.sparse.eye_array(size, format="csr")
    ties = scipy.sparse.vstack([identity[[0, -1]], identity[starts[1:]] - identity[starts[1:] - 1]])
    whole = scipy.sparse.block_array([[stiffness, ties.T], [ties, None]], format="csc")
    scipy.io.savemat(tmp_path / "model.mat", {"M": np.tile([0.0, 1, 0], cells), "K": whole})
    tracemalloc.start()
    try:
        system = io.read_system(tmp_path / "model.mat")
        found = sj.modal_basis(system, 3).frequencies
        assert tracemalloc.get_traced_memory()[1] < 400e6
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(found, 2 * np.sin(np.arange(1, 4) * np.pi / (2 * cells)), rtol=1e-6)


def with_one_support(folder, text):
    (folder / "f.csv").write_text(text)
    stiffness = np.diag([2.0, 2, 2, 2, 1e36]) - np.eye(5, k=1) - np.eye(5, k=-1)
    return sj.io.read_system(mass=np.eye(5), stiffness=stiffness, load=folder / "f.csv")


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("load\n1\n\n3\n4\n0\n", 3),
        ('load\n1\n""\n3\n4\n0\n', 3),
        ("load\n\n2\n3\n4\n0\n", 2),
        ("load\n#DIV/0!\n2\n3\n4\n0\n", 2),
        ("load\n1.5x\n2\n3\n4\n0\n", 2),
        ("\uff11\n2\n3\n4\n0\n", 1),
        ("load\nabout 1.5\n2\n3\n4\n0\n", 2),
        ("#N/A\n2\n3\n4\n0\n", 1),
        ("load\nn/a\n2\n3\n4\n0\n", 2),
        ('1\n2\n3\n4\n""\n', 5),
        (",2.5,3,4,0\n", 1),
    ],
)
def test_a_lost_cell_does_not_shift_a_load(tmp_path, text, line):
    with pytest.raises(sj.InputError, match=f"line {line}|empty cells"):
        with_one_support(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    [
        "1\n\n2\n3\n4\n0\n",
        "1\n\n2\n\n3\n\n4\n\n",
        "load\n1\n2\n3\n4\n\n",
        "# f\n1\n2\n3\n4",
        "Load case 1\n1\n2\n3\n4",
    ],
)
def test_a_blank_line_that_leaves_no_doubt_is_harmless(tmp_path, text):
    np.testing.assert_array_equal(with_one_support(tmp_path, text).load, [1, 2, 3, 4])
