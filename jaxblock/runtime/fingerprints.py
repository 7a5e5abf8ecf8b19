"""Telling whether a user's function is the one that a program or a checkpoint was made with."""

import hashlib
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxblock.errors import JaxblockError


def digest(data: bytes | str) -> str:
    return hashlib.sha256(data.encode() if isinstance(data, str) else data).hexdigest()


def fingerprint(what: str, function: Callable[[Any], Any], argument: Any, shape: tuple[int, ...] | None = None) -> str:
    """A digest of the operations of a function that must return this shape, and of the constants that it reads."""
    if not callable(function):
        raise JaxblockError(f"{what} is {function!r}, and it must be a function.")
    try:
        # A new wrapper each time: JAX would otherwise remember the constants of an earlier trace.
        traced, result = jax.make_jaxpr(lambda given: function(given), return_shape=True)(argument)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise JaxblockError(
            f"{what} cannot be traced by JAX ({type(error).__name__}). Write it with jax.numpy, and with jnp.where in "
            "place of if."
        ) from error
    if shape is not None and getattr(result, "shape", None) != shape:
        raise JaxblockError(f"{what} must return {f'an array of shape {shape}' if shape else 'one number'}.")
    text = re.sub(r"0x[0-9a-f]+", "", str(traced))
    constants = (jax.random.key_data(each) if _is_key(each) else each for each in traced.consts)
    of_constants = b"".join(np.asarray(each).tobytes() for each in constants)
    return digest(text.encode() + of_constants)


def _is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
