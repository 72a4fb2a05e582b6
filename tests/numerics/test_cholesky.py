import sys

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

import ssmjax as sj
from ssmjax.numerics import cholesky
from tests.lattices import springs


def in_parts():
    """Two large parts, one with three rows to a node, and many small ones, all shuffled."""
    nodes = scipy.sparse.kron(springs(5), np.eye(3) + 0.2)
    matrix = scipy.sparse.block_diag([nodes, springs(7), *[springs(2)] * 4, np.eye(5)], "csr")
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    return scipy.sparse.csr_array(matrix[order][:, order])


def test_solves_for_one_load_and_for_many(solver):
    matrix = in_parts()
    parts = connected_components(matrix)[1]
    solve = cholesky.factorise(matrix)
    loads = np.random.default_rng(1).normal(size=(len(parts), 4))
    loads[:, 1] = 0
    loads[parts != np.bincount(parts).argmax(), 2] = 0
    for load in (loads, loads[:, 0], np.asfortranarray(loads), loads[:, :0]):
        np.testing.assert_allclose(solve(load), np.linalg.solve(matrix.toarray(), load), atol=1e-12)


def test_a_matrix_that_is_not_definite_gives_no_solver(solver, capfd):
    matrix = in_parts()
    lowest = np.linalg.eigvalsh(matrix.toarray())[0]
    identity = scipy.sparse.eye_array(matrix.shape[0])
    assert cholesky.factorise(matrix - 0.99 * lowest * identity) is not None
    assert cholesky.factorise(matrix - 1.01 * lowest * identity) is None
    empty_row = scipy.sparse.csr_array(np.diag([1.0, 0.0, 2.0]))
    assert cholesky.factorise(empty_row) is None
    assert capfd.readouterr() == ("", "")


def test_nested_dissection_fills_less_than_minimum_degree_on_a_block():
    pytest.importorskip("pymetis")
    line = scipy.sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(14, 14))
    matrix = scipy.sparse.kron(scipy.sparse.kron(line, line, "csr"), line, "csr")
    order = cholesky.nested_dissection(matrix)
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    ours = splu(matrix[order][:, order].tocsc(), "NATURAL", **options)
    assert ours.nnz < splu(matrix.tocsc(), "MMD_AT_PLUS_A", **options).nnz


def test_choosing_a_solver(monkeypatch):
    monkeypatch.delenv("SSMJAX_SOLVER", raising=False)
    assert cholesky.solver_name() == cholesky.installed_solvers()[0]
    monkeypatch.setitem(sys.modules, "pypardiso", None)
    for name, remedy in {"pardiso": r"ssmjax\[pardiso\]", "mumps": "choose from"}.items():
        monkeypatch.setenv("SSMJAX_SOLVER", name)
        with pytest.raises(sj.InputError, match=remedy):
            cholesky.solver_name()
