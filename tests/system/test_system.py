import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import ssmjax as sj

EYE, SPRINGS = np.eye(2), np.array([[2.0, -1.0], [-1.0, 2.0]])


@pytest.mark.parametrize(
    "form", [np.ndarray.tolist, jnp.asarray, scipy.sparse.csr_matrix, scipy.sparse.coo_array,
             BCOO.fromdense, lambda matrix: matrix.astype(int)],
)  # fmt: skip
def test_every_form_of_matrix(form):
    system = sj.System(form(EYE), form(SPRINGS), form(EYE), load=[[1], [0]])
    assert system.size == 2
    assert system.load.tolist() == [1, 0]
    np.testing.assert_allclose(sj.modal_basis(system).frequencies, [1, 3**0.5])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"stiffness": np.eye(3)}, "same DOFs"),
        ({"mass": [1.0, 2.0]}, "square"),
        ({"mass": [[1.0, 2.0], [1.0]]}, "rectangular"),
        ({"mass": EYE * 1j}, "real"),
        ({"damping": np.eye(3)}, "same DOFs"),
        ({"damping": sj.ModalDamping([0.1] * 3)}, "3 ratios"),
        ({"load": [1, 2, 3]}, "length 2"),
        ({"load": [1, np.inf]}, "NaN or infinity"),
        ({"stiffness": [[1, 0], [0, np.nan]]}, r"NaN.*\[1, 1\]"),
        ({"stiffness": np.triu(SPRINGS)}, "not symmetric"),
        ({"mass": [[1, 2], [2, 1]]}, "not positive definite"),
        ({"force": lambda q, v: q**2 + 1e-6}, "constant part"),
        ({"force": lambda q, v: q * jnp.linalg.norm(q)}, "NaN or infinite at rest"),
        ({"force": lambda q, v: q[0] ** 3}, r"shape \(2,\)"),
        ({"force": lambda q: q**3}, r"force\(q, v\)"),
        ({"force": lambda q, v: np.sin(np.asarray(q)) ** 2}, "BlackBox"),
        ({"force": np.ones((2, 2, 2))}, "Polynomial"),
        ({"force": sj.Polynomial(np.ones((3, 3, 3)))}, "same DOFs"),
        ({"force": sj.Polynomial(([[2, 2, 2]], [1.0]))}, "start at 0"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(sj.InputError, match=message):
        sj.System(**{"mass": EYE, "stiffness": SPRINGS, **arguments})


@pytest.mark.parametrize(
    "build",
    [
        lambda x: sj.System(EYE, SPRINGS + x * np.triu(SPRINGS, 1)),
        lambda x: sj.System(EYE - 2 * x * np.diag([0, 1.0]), SPRINGS),
        lambda x: sj.System(EYE, SPRINGS - 2 * x * EYE),
        lambda x: sj.System(EYE, SPRINGS, force=lambda q, v: x + q**3),
    ],
)
def test_bad_traced_input_gives_nan_and_spoils_no_neighbour(build):
    frequencies = jax.vmap(lambda x: sj.modal_basis(build(x)).frequencies)(jnp.array([0.0, 1.0]))
    np.testing.assert_allclose(frequencies[0], [1, 3**0.5])
    assert np.isnan(frequencies[1]).all()


def test_sparse_tensors_match_their_definition():
    random = np.random.default_rng(0)
    a, b, q = (random.normal(size=(3,) * order) for order in (3, 4, 1))
    expected = np.einsum("kij,i,j", a, q, q) + np.einsum("kijl,i,j,l", b, q, q, q)
    for form in (
        np.asarray,
        BCOO.fromdense,
        scipy.sparse.coo_array,
        lambda tensor: scipy.sparse.csr_matrix(tensor.reshape(3, -1)),
        lambda tensor: (np.argwhere(tensor), tensor.ravel()),
    ):
        np.testing.assert_allclose(sj.Polynomial(form(a), form(b))(q, q), expected)


def test_waveforms_keep_just_their_harmonics():
    def wave(x):
        return 0.5 + jnp.sin(x) - 2 * jnp.cos(3 * x)

    waveform = sj.Forcing(1.0, 1.0, waveform=wave).waveform
    assert waveform.harmonics == 3
    np.testing.assert_allclose(waveform(np.arange(9.0)), wave(np.arange(9.0)), atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"amplitude": (0, 1), "frequency": (1, 2)}, "Both"),
        ({"frequency": (0.0, 2.0)}, "positive"),
        ({"frequency": (2.0, 2.0)}, "starts and ends"),
        ({"frequency": [1, 2, 3]}, "start, end"),
        ({"amplitude": np.nan}, "NaN"),
        ({"waveform": lambda x: jnp.cos(1.5 * x)}, "period 2 pi"),
        ({"waveform": lambda x: 1.0 if x < 3 else 0.0}, "jax.numpy"),
    ],
)
def test_bad_forcing_is_named(arguments, message):
    with pytest.raises(sj.InputError, match=message):
        sj.Forcing(**{"amplitude": 1.0, "frequency": 1.0, **arguments})
