"""Telling whether a user's function is the one that a program or a checkpoint was made with."""

import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxblock.errors import JaxblockError

UNKNOWABLE = "it calls back to Python"


class Fingerprint(NamedTuple):
    """Two digests, since checkpoints of 0.3.0 and before hold the first alone."""

    outer: str  # of the operations, and of the arrays that the function itself reads
    inner: str  # of arrays inside a `jax.jit`, and of custom derivatives; empty if there are none; or UNKNOWABLE


def digest(data: bytes | str) -> str:
    return hashlib.sha256(data.encode() if isinstance(data, str) else data).hexdigest()


def fingerprint(
    what: str,
    function: Callable[[Any], Any],
    argument: Any,
    shape: tuple[int, ...] | None = None,
    differentiated: bool = False,
) -> Fingerprint:
    """Of a function that must return this shape. The rules of its derivatives count only if it is `differentiated`."""
    if not callable(function):
        raise JaxblockError(f"{what} is {function!r}, and it must be a function.")
    try:
        traced = _traced(function, argument)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise JaxblockError(
            f"{what} cannot be traced by JAX ({type(error).__name__}). Write it with jax.numpy, and with jnp.where in "
            "place of if."
        ) from error
    if shape is not None and getattr(traced.result, "shape", None) != shape:
        raise JaxblockError(f"{what} must return {f'an array of shape {shape}' if shape else 'one number'}.")
    outer = digest(_outline(traced.program))
    operations = {each.primitive.name for program in _programs(traced.program) for each in program.eqns}
    if operations & {"pure_callback", "io_callback"}:
        return Fingerprint(outer, UNKNOWABLE)
    inner = _inner_constants(traced.program)
    if differentiated and any(name.startswith(("custom_jvp", "custom_vjp")) for name in operations):
        # A rule is traced only when it is used. The likelihood takes first and second derivatives.
        derivatives = _traced(jax.hessian(lambda each: function(each).sum()), argument).program
        inner += _outline(derivatives) + _inner_constants(derivatives)
    return Fingerprint(outer, digest(inner) if inner else "")


class _Traced(NamedTuple):
    program: ClosedJaxpr
    result: Any


def _traced(function: Callable[[Any], Any], argument: Any) -> _Traced:
    # A new wrapper each time: JAX would otherwise remember the constants of an earlier trace.
    return _Traced(*jax.make_jaxpr(lambda given: function(given), return_shape=True)(argument))


def _outline(program: ClosedJaxpr) -> bytes:
    text = re.sub(r"0x[0-9a-f]+", "", str(program))
    return text.encode() + b"".join(map(_as_bytes, program.consts))


def _programs(program: ClosedJaxpr | Jaxpr) -> Iterator[ClosedJaxpr | Jaxpr]:
    """Itself, and then all that it calls."""
    yield program
    for equation in program.eqns:
        for value in equation.params.values():
            for each in value if isinstance(value, tuple) else (value,):
                if isinstance(each, ClosedJaxpr | Jaxpr):
                    yield from _programs(each)


def _inner_constants(outer: ClosedJaxpr) -> bytes:
    """The arrays that the text of a program leaves out."""
    found: list[Any] = []
    for program in _programs(outer):
        found += [] if program is outer else getattr(program, "consts", [])
        operands = [each for equation in program.eqns for each in equation.invars]
        operands += getattr(program, "jaxpr", program).outvars
        found += [each.val for each in operands if isinstance(each, Literal) and np.ndim(each.val)]
    return b"".join(map(_as_bytes, found))


def _as_bytes(constant: Any) -> bytes:
    is_key = isinstance(constant, jax.Array) and jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()
