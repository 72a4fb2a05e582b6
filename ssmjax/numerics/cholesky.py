"""Which sparse solver is in use, and the host's: factorisations of a positive definite matrix."""

import contextlib
import ctypes
import importlib
import os
import warnings
import weakref
from collections.abc import Callable

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ssmjax.errors import InputError
from ssmjax.numerics.memory import default_device

Vectors = Float[np.ndarray, "n *k"]
Solve = Callable[[Vectors], Vectors]


def nested_dissection(matrix: csr_array) -> Int[np.ndarray, " n"] | None:
    """The rows in an order that keeps the factors sparse, or None where METIS is not installed."""
    try:
        import pymetis
    except ImportError:
        return None
    # A node's rows share their pattern, and so their sum of random tags. METIS orders the nodes.
    pattern = csr_array((np.ones(matrix.nnz, np.int8), matrix.indices, matrix.indptr), matrix.shape)
    tags = np.random.default_rng(0).integers(2**40, size=matrix.shape[0])
    _, first, nodes, rows = np.unique(
        pattern @ tags, return_index=True, return_inverse=True, return_counts=True
    )
    links = pattern[first][:, first]
    links = scipy.sparse.triu(links, 1)
    graph = (links + links.T).tocsr()
    if not graph.nnz:
        return np.arange(len(nodes))
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    _, ranks = pymetis.nested_dissection(adjacency, vweights=rows)
    return np.argsort(np.asarray(ranks)[nodes], kind="stable")


def _superlu(matrix: csr_array) -> Solve | None:
    order, rule = nested_dissection(matrix), "NATURAL"
    if order is None:
        order, rule = np.arange(matrix.shape[0]), "MMD_AT_PLUS_A"
    try:
        factors = splu(
            matrix[order][:, order].T, rule, diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError as error:
        if "singular" in str(error):
            return None
        raise
    # With pivots taken from the diagonal, their signs are those of the eigenvalues.
    definite = np.array_equal(factors.perm_r, factors.perm_c) and factors.U.diagonal().min() > 0
    for copy in (factors.L, factors.U):  # SciPy keeps these, though its solves do not use them.
        copy.data = copy.indices = np.empty(0)
    back = np.argsort(order)
    return (lambda loads: factors.solve(loads[order])[back]) if definite else None


def _pardiso(matrix: csr_array) -> Solve | None:
    from pypardiso import ps
    from pypardiso.pardiso_wrapper import PyPardisoError, PyPardisoSolver

    # Each new solver would search the disk for MKL, which takes longer than most factorisations.
    os.environ.setdefault("PYPARDISO_MKL_RT", ps.libmkl._name)
    if not matrix.diagonal().min() > 0:  # PARDISO needs every diagonal entry to be stored.
        return None
    upper = scipy.sparse.triu(matrix, format="csr")
    solver = PyPardisoSolver(mtype=2, size_limit_storage=np.inf)  # Positive definite.
    # Our own settings (1): METIS (2), and no iterative refinement, which would triple each solve.
    solver.set_iparm(1, 1)
    solver.set_iparm(2, 2)

    def solve(loads: Vectors) -> Vectors:
        return solver.solve(upper, loads)

    weakref.finalize(solve, solver.free_memory, everything=True).atexit = False
    try:
        solver.factorize(upper)
    except PyPardisoError as error:
        if error.value == -4:  # A pivot is not positive.
            return None
        raise (MemoryError(str(error)) if error.value == -2 else error) from None
    return solve


def _cholmod(matrix: csr_array) -> Solve | None:
    from sksparse import cholmod

    # Its C library would print that a matrix is not definite, which here is only an answer.
    with contextlib.suppress(AttributeError, OSError):
        ctypes.CDLL(cholmod.__file__).SuiteSparse_config_printf_func_set(None)
    try:
        if not hasattr(cholmod, "cho_factor"):  # Before scikit-sparse 0.5.
            # The other mode is an LDL' factorisation, which takes an indefinite matrix too.
            return cholmod.cholesky(scipy.sparse.csc_matrix(matrix), mode="supernodal")
        factors = cholmod.cho_factor(matrix.tocsc())
    except cholmod.CholmodNotPositiveDefiniteError:
        return None

    def solve(loads: Vectors) -> Vectors:
        # A free structure is meant to be nearly singular, and its rounding is judged elsewhere.
        with warnings.catch_warnings(action="ignore", category=cholmod.CholmodWarning):
            return factors.solve(loads)

    return solve


_SMALL = 2000

# In order of preference, each with the module that it needs.
_SOLVERS = {
    "pardiso": (_pardiso, "pypardiso"),
    "cholmod": (_cholmod, "sksparse.cholmod"),
    "superlu": (_superlu, "scipy"),
}


def installed_solvers() -> list[str]:
    return [name for name in _SOLVERS if _is_installed(name)]


def _is_installed(name: str) -> bool:
    try:
        importlib.import_module(_SOLVERS[name][1])
    except (ImportError, OSError):
        return False
    return True


def _named_solver() -> str:
    return os.environ.get("SSMJAX_SOLVER", "").strip().lower()


def solves_on_device() -> bool:
    """Whether the solver of `banded.py` is wanted. On a CPU the host's are several times faster."""
    return _named_solver() == "jax" if _named_solver() else default_device().platform == "gpu"


def solver_name() -> str:
    """The host's solver that `SSMJAX_SOLVER` names, or else the best."""
    if (name := _named_solver()) in ("", "jax"):
        return next(filter(_is_installed, _SOLVERS))
    if name not in _SOLVERS:
        choices = ["jax", *_SOLVERS]
        raise InputError(f"SSMJAX_SOLVER is {name!r}. Unset it, or choose from {choices}.")
    if not _is_installed(name):
        raise InputError(
            f"SSMJAX_SOLVER is {name!r}, which is not installed. Unset it, or run "
            f'`pip install "ssmjax[{name}]"`.'
        )
    return name


def connected_parts(matrix: csr_array) -> Int[np.ndarray, " n"]:
    """A number for each row of a symmetric matrix, equal for those that it connects."""
    return connected_components(matrix, connection="strong")[1]  # These need no transpose.


def factorise(matrix: csr_array) -> Solve | None:
    """A solver for a symmetric matrix, or None if it is not positive definite.

    Each large part has its own factors, which a load that is zero on it does not touch.
    """
    matrix = csr_array(matrix, dtype=float)
    # A threaded solver's fixed costs would outweigh a small matrix's whole work.
    small = matrix.shape[0] < _SMALL and not _named_solver()
    solver = _superlu if small else _SOLVERS[solver_name()][0]
    parts = connected_parts(matrix)
    large = np.bincount(parts) >= len(parts) / 8
    blocks = np.where(large[parts], parts, -1)
    solvers = []
    for block in np.unique(blocks):
        rows = np.flatnonzero(blocks == block)
        own = solver(matrix if len(rows) == len(parts) else matrix[rows][:, rows])
        if own is None:
            return None
        solvers.append((rows, own))

    def solve(loads: Vectors) -> Vectors:
        columns = np.asarray(loads, float).reshape(len(parts), -1)
        motions = np.zeros(columns.shape)
        for rows, own in solvers:
            block = columns[rows]
            loaded = np.flatnonzero(block.any(axis=0))
            if len(loaded):
                motions[np.ix_(rows, loaded)] = own(block[:, loaded])
        return motions.reshape(np.shape(loads))

    return solve
