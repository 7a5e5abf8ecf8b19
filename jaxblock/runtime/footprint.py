"""The working memory of a mapped program, read from its trace before it is compiled.

So no system, solver or user's structure has to state its own needs, and none can be left out.
"""

import collections
import functools
import math
from collections.abc import Iterator
from typing import Any

from jax.extend.core import Jaxpr, Literal

from jaxblock.runtime.sizes import next_multiple

# The rows of the trace. It is a prime, so an array whose length is a multiple of it is one that grows with them.
TRIAL_ROWS = 8191
TILE = (8, 128)  # a TPU stores the last two axes of a matrix in tiles of this shape

# Operations whose result is stored. The compiler fuses any other, such as a sum of arrays, into those that use it.
_ON_MATRICES = {"dot_general", "cholesky", "eigh", "lu", "triangular_solve", "custom_linear_solve"}
_STORED = {"while", "scan", "cond", "gather", "scatter", "scatter-add", "sort", "cumsum", "reduce_sum", "concatenate"}
# Copies of its matrix that a factorisation holds while it works.
_WORKING_COPIES = {"eigh": 4, "cholesky": 2, "lu": 2, "triangular_solve": 2}


@functools.lru_cache(64)
def bytes_per_row(program: Jaxpr, tiled: bool, generalised: bool = False) -> float:
    """Of a program that was traced for `TRIAL_ROWS`: its arguments, and the most that it holds beside them."""
    # The compiler stores many of the higher derivatives of a family's density, which the trace counts as fused.
    working = _peak(program, tiled) * (2 if generalised else 1)
    return (sum(_size(each, False) for each in program.invars) + working) / TRIAL_ROWS


def _size(variable: Any, tiled: bool) -> int:
    shape = list(getattr(variable.aval, "shape", ()))
    if not any(length and length % TRIAL_ROWS == 0 for length in shape):
        return 0
    if tiled and len(shape) > 2:
        shape[-2:] = [next_multiple(length, tile) for length, tile in zip(shape[-2:], TILE, strict=True)]
    return math.prod(shape) * variable.aval.dtype.itemsize


def _inner_programs(equation: Any) -> Iterator[Jaxpr]:
    for value in equation.params.values():
        for each in value if isinstance(value, tuple) else (value,):
            inner = getattr(each, "jaxpr", each)
            if isinstance(inner, Jaxpr):
                yield inner


def _is_fused(equation: Any) -> bool:
    is_stored = equation.primitive.name in _ON_MATRICES | _STORED
    within = (each for inner in _inner_programs(equation) for each in inner.eqns)
    return not is_stored and all(map(_is_fused, within))


def _peak(program: Jaxpr, tiled: bool) -> int:
    """The most bytes that are alive at once, if the operations run in the order of the trace."""
    last_use = {
        each: step for step, own in enumerate(program.eqns) for each in own.invars if not isinstance(each, Literal)
    }
    last_use |= {each: len(program.eqns) for each in program.outvars if not isinstance(each, Literal)}
    uses = collections.Counter(each for own in program.eqns for each in own.invars if not isinstance(each, Literal))
    alive: dict[Any, int] = {}
    total = peak = 0
    for step, equation in enumerate(program.eqns):
        name = equation.primitive.name
        is_tiled = tiled and name in _ON_MATRICES
        inner = list(_inner_programs(equation))
        is_fused = _is_fused(equation)
        passing = 0 if is_fused else max((_peak(each, tiled) for each in inner), default=0)
        if name in _ON_MATRICES or name in _STORED:
            # Its operands are stored too, if only for this step.
            operands = sum(_size(each, is_tiled) for each in equation.invars if not isinstance(each, Literal))
            passing += operands * _WORKING_COPIES.get(name, 1) * (name != "reduce_sum")
        for result in equation.outvars:
            alive[result] = 0 if is_fused and uses[result] == 1 else _size(result, is_tiled)
            total += alive[result]
        peak = max(peak, total + passing)
        for each in (*equation.invars, *equation.outvars):
            if not isinstance(each, Literal) and last_use.get(each, step) == step:
                total -= alive.pop(each, 0)
    return peak
