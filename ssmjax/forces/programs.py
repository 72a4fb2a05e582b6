"""A view of the programs that JAX traces. No other file reads jaxprs or names their primitives.

Both change from one release of JAX to the next. An operation that is not recognised here has the
kind `UNKNOWN`: it can still be applied and differentiated, and nothing else is assumed of it.
"""

import enum
import hashlib
import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, primitives
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, ArrayLike

T = TypeVar("T")


class Kind(enum.Enum):
    """What an operation is in mathematics. Each value lists JAX's names for such operations."""

    UNKNOWN = ""
    CALL = "closed_call eval_jaxpr jit remat2"
    CALL_WITH_RULE = "custom_jvp_call"
    CALL_WITH_REVERSE_RULE = "custom_vjp_call"
    LOOP = "scan"
    BRANCH = "cond"
    # These four are linear in their floating-point operands taken together.
    LAYOUT = "broadcast_in_dim copy reshape rev slice split squeeze tile transpose unstack"
    CONVERSION = "convert_element_type"
    SELECTION = "select_n"
    LINEAR = (
        "add add_any concatenate cumsum dynamic_slice dynamic_update_slice gather neg pad "
        "reduce_sum scatter scatter-add scatter-sub stack sub"
    )
    PRODUCT = "dot_general mul"
    QUOTIENT = "div"
    # These act on each entry alone. The first three are smooth wherever they are finite.
    WHOLE_POWER = "integer_pow square"
    THROUGH_ZERO = "asin asinh atan atanh erf expm1 log1p sin sinh tan tanh"
    ANALYTIC = "acos acosh cos cosh erfc exp exp2 log log2 logistic one_minus_square"
    POWER = "cbrt pow rsqrt sqrt"
    ANGLE = "atan2"
    SIGN = "sign"
    ABS = "abs"
    MAX = "max"
    MIN = "min"
    CLAMP = "clamp"
    ABOVE = "ge gt"
    BELOW = "le lt"
    NOT = "not"
    AND = "and"
    OR = "or"
    OTHER_SMOOTH = "complex conj cumprod fft imag polynomial real reduce_prod stop_gradient"
    OTHER_KINK = "cummax cummin reduce_max reduce_min scatter-max scatter-min sort"


_KINDS = {name: kind for kind in Kind for name in kind.value.split()}
# The parameters that are read here. An operation that lacks one is unknown.
_PARAMETERS = {
    "custom_jvp_call": {"call_jaxpr", "num_consts"},
    "custom_vjp_call": {"call_jaxpr"},
    "gather": {"fill_value"},
    "integer_pow": {"y"},
    "scan": {"length", "reverse"},
}
_PLAIN_CALL = getattr(primitives, "closed_call_p", None)
# On a CPU these call LAPACK. A batch with less than this work stays on one thread.
_LAPACK = "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd"
_FACTORISATIONS = {*_LAPACK.split(), "triangular_solve", "tridiagonal", "tridiagonal_solve"}
_LITTLE_WORK = 5000
# The derivative rules of JAX's own functions, such as `relu`, close over nothing.
_JAX = os.path.join(os.path.dirname(jax.__file__), "_src")
_PARTS = "lax/erf.py lax/lax.py lax/other.py nn numpy ops scipy/special"
_JAX_FUNCTIONS = tuple(os.path.join(_JAX, *part.split("/")) for part in _PARTS.split())


def _has_dtype(atom: Var | Literal, family: type) -> bool:
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(atom.aval.dtype, family)


class Operation:
    """One step of a program."""

    def __init__(self, equation: JaxprEqn, within: Jaxpr):
        self._equation, self._within, self._parameters = equation, within, equation.params
        # The one program of a call or a loop, or the branches of a `BRANCH` in order.
        self.inner = [Program(x) for x in jax.tree.leaves(equation.params) if _is_program(x)]
        self.kind = self._recognise()
        self.is_linear = self.kind in (Kind.LAYOUT, Kind.CONVERSION, Kind.SELECTION, Kind.LINEAR)
        self.inexact_operands = [_has_dtype(x, jnp.inexact) for x in equation.invars]
        self.inexact_results = [_has_dtype(x, jnp.inexact) for x in equation.outvars]
        # Whether it does more than compute, as by writing to a mutable array.
        self.has_effects = bool(equation.effects)
        # Whether it gives a number other than zero for an index that is out of range.
        self.fills = equation.params.get("fill_value") not in (None, 0)

    def _recognise(self) -> Kind:
        step, name = self._equation, self._equation.primitive.name
        kind = Kind.CALL if step.primitive is _PLAIN_CALL else _KINDS.get(name, Kind.UNKNOWN)
        is_known = _PARAMETERS.get(name, set()) <= step.params.keys()
        if kind in (Kind.CALL, Kind.LOOP):  # Its one program must take and give what it does.
            counts = [(len(x.jaxpr.invars), len(x.results)) for x in self.inner]
            is_known &= counts == [(len(step.invars), len(step.outvars))]
        applies = name == "scatter" and self.inner  # This is `x.at[i].apply(f)`.
        return kind if is_known and not applies else Kind.UNKNOWN

    def __call__(self, *operands: ArrayLike) -> list[Array]:
        inputs: list[Var | Literal] = [Var(atom.aval) for atom in self._equation.invars]
        outputs = [Var(atom.aval) for atom in self._equation.outvars]
        steps = [self._equation.replace(invars=inputs, outvars=outputs)]
        alone = self._within.replace(constvars=(), invars=inputs, outvars=outputs, eqns=steps)
        return jax.core.eval_jaxpr(alone, (), *operands)

    def loop_operands(self, operands: list[T]) -> tuple[list[T], list[T], list[T]]:
        """Those that a `LOOP` keeps fixed, carries and scans. The last lose an axis in its body."""
        outer, body = self._equation, self.inner[0].jaxpr
        whole = np.equal(_ranks(outer.invars), _ranks(body.invars)).sum()
        carried = np.equal(_ranks(outer.outvars), _ranks(body.outvars)).sum()
        return operands[: whole - carried], operands[whole - carried : whole], operands[whole:]

    def scan(self, body: Callable, start: T, slices: T) -> tuple[T, T]:
        """`lax.scan` with the length and the direction of this `LOOP`."""
        steps = {key: self._parameters[key] for key in ("length", "reverse")}
        return jax.lax.scan(body, start, slices, **steps)

    @property
    def exponent(self) -> float:
        """That of a `WHOLE_POWER` or a `POWER`, or NaN where the program does not state it."""
        name, last = self._equation.primitive.name, self._equation.invars[-1]
        if name == "pow" and isinstance(last, Literal) and not np.ndim(last.val):
            return float(np.real(last.val))
        return self._parameters.get("y", {"square": 2, "sqrt": 0.5}.get(name, np.nan))

    @property
    def holds_python(self) -> bool:
        """Whether it holds a user's function that is not traced yet: a callback or a rule."""
        if self.kind is Kind.CALL_WITH_RULE:
            function, rule = (self._parameters.get(x) for x in ("call_jaxpr", "jvp_jaxpr_fun"))
            return not (_is_from(function, _JAX_FUNCTIONS) and _is_from(rule, _JAX))
        return self.kind is not Kind.CALL and any(map(_is_code, self._parameters.values()))


def _ranks(atoms: Sequence[Var | Literal]) -> list[int]:
    return [getattr(atom.aval, "ndim", 0) for atom in atoms]


def _is_from(function: Any, folders: str | tuple[str, ...]) -> bool:
    source = getattr(getattr(function, "debug_info", None), "func_filename", None)
    return (source or "").startswith(folders)


def _is_code(value: Any) -> bool:
    is_harmless = isinstance(value, type) or type(value).__module__.startswith("jax._src.numpy")
    return (callable(value) or hasattr(value, "call_wrapped")) and not is_harmless


def _is_program(value: Any) -> bool:
    """Older releases of JAX wrap a jaxpr to give it constants, and newer ones attach them."""
    return isinstance(getattr(value, "jaxpr", value), Jaxpr)


class Program:
    """A traced function, with the `constants` that it closed over."""

    def __init__(self, jaxpr: Any, constants: Sequence[ArrayLike] | None = None):
        self.jaxpr: Jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        self.constants = getattr(jaxpr, "consts", ()) if constants is None else constants
        self.results: list[Any] = [x.aval for x in self.jaxpr.outvars]  # Their shapes and dtypes.

    @classmethod
    def trace(cls, function: Callable, *arguments: ArrayLike | jax.ShapeDtypeStruct) -> "Program":
        return cls(jax.make_jaxpr(function)(*arguments))

    def __call__(self, *arguments: ArrayLike) -> list[Array]:
        """Run it, with each argument converted to the dtype for which it was traced."""
        variables: Sequence[Any] = self.jaxpr.invars
        typed = (jnp.asarray(x, v.aval.dtype) for x, v in zip(arguments, variables, strict=True))
        return jax.core.eval_jaxpr(self.jaxpr, self.constants, *typed)

    def interpret(
        self, rule: Callable[..., Sequence[T]], arguments: Sequence[T], constant: Callable[..., T]
    ) -> list[T]:
        """Run it on values that `constant(array)` and `rule(operation, operands)` make."""
        variables = [*self.jaxpr.constvars, *self.jaxpr.invars]
        known = dict(zip(variables, [*map(constant, self.constants), *arguments], strict=True))

        def read(atom: Var | Literal) -> T:
            return constant(atom.val) if isinstance(atom, Literal) else known[atom]

        for equation in self.jaxpr.eqns:
            results = rule(Operation(equation, self.jaxpr), list(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, self.jaxpr.outvars))

    def operations(self) -> Iterator[Operation]:
        """All of them, with those inside calls, loops and branches."""
        for equation in self.jaxpr.eqns:
            yield (operation := Operation(equation, self.jaxpr))
            for inner in operation.inner:
                yield from inner.operations()

    def footprint(self) -> int:
        """The bytes of every value in it, as if no memory were ever reused."""
        values: list[Any] = [x.aval for step in self.operations() for x in step._equation.outvars]
        return sum(x.size * x.dtype.itemsize for x in values if hasattr(x, "dtype"))

    def pruned(self) -> "Program":
        """The same program without the operations that no result needs."""
        jaxpr, _ = dce_jaxpr(self.jaxpr, [True] * len(self.results), instantiate=True)
        return Program(jaxpr, self.constants)

    def lifted(self, *, literals: bool = True) -> tuple["Program", list[ArrayLike]]:
        """A program that takes the constants and literal floats as first arguments, and those."""
        variables, numbers = list(self.jaxpr.constvars), list(self.constants)

        def lift(atom: Any) -> Var | Literal:
            aval = atom.aval
            if not (literals and isinstance(atom, Literal) and _has_dtype(atom, jnp.floating)):
                return atom
            variables.append(Var(aval))
            numbers.append(np.asarray(atom.val, aval.dtype))
            return variables[-1]

        steps = [x.replace(invars=list(map(lift, x.invars))) for x in self.jaxpr.eqns]
        inputs = [*variables, *self.jaxpr.invars]
        return Program(self.jaxpr.replace(constvars=(), invars=inputs, eqns=steps)), numbers

    def without_broken_rules(self) -> "Program":
        """The same program, differentiated directly wherever JAX could not use a custom rule.

        That is a reverse-mode rule, and one whose function closes over a value that is traced.
        """
        constants = zip(self.jaxpr.constvars, self.constants, strict=True)
        traced = [variable for variable, x in constants if isinstance(x, jax.core.Tracer)]
        return Program(_without_broken_rules(self.jaxpr, traced), self.constants)

    def factorising_singly(self) -> "Program":
        """The same program, with a loop in place of each batch of factorisations.

        On a CPU such a batch waits for threads of the pool that it runs in. With as many batches at
        once as cores, no thread is left and none of them ends. A single matrix takes no thread.
        """
        return Program(_factorising_singly(self.jaxpr), self.constants)


def _within(value: Any, change: Callable[[Jaxpr], Jaxpr]) -> Any:
    """A parameter, with each jaxpr in it changed."""

    def changed(leaf: Any) -> Any:
        if isinstance(leaf, Jaxpr):
            return change(leaf)
        return leaf.replace(jaxpr=change(leaf.jaxpr)) if _is_program(leaf) else leaf

    return jax.tree.map(changed, value) if any(map(_is_program, jax.tree.leaves(value))) else value


def _factorising_singly(jaxpr: Jaxpr) -> Jaxpr:
    def changed(step: JaxprEqn) -> JaxprEqn:
        inside = (x for inner in Operation(step, jaxpr).inner for x in inner.operations())
        if step.primitive.name not in _FACTORISATIONS:
            # What is left as it is can still be shared between its callers.
            if not any(x._equation.primitive.name in _FACTORISATIONS for x in inside):
                return step
            params = {key: _within(x, _factorising_singly) for key, x in step.params.items()}
            return step.replace(params=params)
        operands: list[Any] = [atom.aval for atom in step.invars]
        *batch, rows, columns = max(
            (x.shape for x in operands), key=lambda s: (len(s), math.prod(s))
        )
        if math.prod(batch) <= 1 or math.prod(batch) * max(rows, columns) ** 3 < _LITTLE_WORK:
            return step

        @jax.jit
        def singly(*arrays: Array) -> Array | list[Array]:
            flat = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in arrays]
            found = jax.lax.map(lambda x: step.primitive.bind(*x, **step.params), flat)
            return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), found)

        (call,) = Program.trace(singly, *operands).jaxpr.eqns
        return call.replace(invars=step.invars, outvars=step.outvars)

    return jaxpr.replace(eqns=list(map(changed, jaxpr.eqns)))


def _without_broken_rules(value: Jaxpr, traced_constants: Sequence[Var] = ()) -> Jaxpr:
    traced, steps = {*traced_constants, *value.invars}, []
    for step in value.eqns:
        kind = Operation(step, value).kind
        moves = [isinstance(x, Var) and x in traced for x in step.invars]
        encloses = kind is Kind.CALL_WITH_RULE and any(moves[: step.params["num_consts"]])
        if _PLAIN_CALL and (encloses or kind is Kind.CALL_WITH_REVERSE_RULE):
            function = {"call_jaxpr": step.params["call_jaxpr"]}
            step = step.replace(primitive=_PLAIN_CALL, params=function)
        if any(moves):
            traced.update(step.outvars)
            mended = {key: _within(x, _without_broken_rules) for key, x in step.params.items()}
            step = step.replace(params=mended)
        steps.append(step)
    return value.replace(eqns=steps)


def _content(value: Any) -> Iterator[bytes]:
    """The numbers in a parameter or a constant, which the printed form leaves out or shortens."""
    if isinstance(value, tuple | list):
        for item in value:
            yield from _content(item)
    elif isinstance(value, jax.core.Tracer | jax.Ref):
        yield b"%d" % id(value)
    elif _is_program(value):
        yield from _content(Program(value).constants)
    elif hasattr(value, "shape") and hasattr(value, "__array__"):
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        yield np.asarray(jax.random.key_data(value) if is_key else value).tobytes()


class Structure:
    """A program that equals any other which differs only in its arguments, as a key for `jit`.

    One that holds Python code, as a callback or a custom rule, equals only itself. Derivative
    rules count if it is `differentiated`.
    """

    def __init__(self, program: Program, *, differentiated: bool = True):
        text = str(program.jaxpr)
        self.run, self.has_callbacks = program, "callback" in text
        digest = hashlib.sha256(text.encode())
        unused = () if differentiated else (Kind.CALL_WITH_RULE, Kind.CALL_WITH_REVERSE_RULE)
        for operation in program.operations():
            equation = operation._equation
            owner = self if operation.holds_python and operation.kind not in unused else None
            digest.update(b"%d," % id(owner or equation.primitive))  # Names need not be unique.
            literals = [np.asarray(x.val) for x in equation.invars if isinstance(x, Literal)]
            digest.update(b"".join(_content([*literals, *equation.params.values()])))
        self._key = digest.digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._key == other._key
