"""How hard XLA works on a program for the CPU. For one fit, optimising often takes longer than it saves."""

import enum
import os
from typing import Any, NamedTuple

import jax

MOST_UNOPTIMISED = 3e5  # the work of an evaluation, in array elements
LEAST_OPTIMISED = 2e4  # below this, even a program that runs often gains nothing
MOST_FITS = 200_000  # a longer batch or study repays full effort
MOST_COPIED = 2e7  # elements that an evaluation may copy needlessly


class Effort(enum.IntEnum):
    NONE = 0  # compiles three times as quickly as SOME, and runs half as fast
    SOME = 1  # by XLA's older generator of loops. That halves the wait, and may run a third slower
    FULL = 2  # JAX's default, which alone updates a large array in place within a loop's gradient


_LEVEL = "xla_backend_optimization_level"
_BRIEF: dict[str, str | int] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",  # which makes several loops of each sum
}
_OPTIONS = {Effort.NONE: {_LEVEL: 0, **_BRIEF}, Effort.SOME: {_LEVEL: 1, **_BRIEF}, Effort.FULL: {}}
_UNKNOWN_OPTIONS: set[str] = set()


class Cost(NamedTuple):
    """Hints on one evaluation of a likelihood. They choose among ways to a result, and never change it."""

    size: int  # about how many array elements it holds
    work: float  # in array elements that take about as long
    copied: float = 0.0  # elements that it copies needlessly, unless it is optimised in full
    is_dense: bool = False  # its values are V itself, whose tangent and factor are the quickest way to all else
    cheap_hessian: bool = False  # the expected and observed information cost little more than the gradient
    has_approximate_information: bool = False  # `expand_quadratic` gives it

    def effort(self, often: bool = False) -> Effort:
        """For the programs of one fit; or of many in turn, which run them `often`."""
        if self.copied > MOST_COPIED:
            return Effort.FULL
        return Effort.SOME if self.work > (LEAST_OPTIMISED if often else MOST_UNOPTIMISED) else Effort.NONE


LITTLE = Cost(0, 0)


def for_batch(fits: int, group_size: int) -> Effort:
    """Fits that are too large to be mapped together may have large loops."""
    return Effort.SOME if group_size > 1 and fits <= MOST_FITS else Effort.FULL


def compile_with(lowered: jax.stages.Lowered, effort: Effort) -> jax.stages.Compiled:
    """An option that the user has set in XLA_FLAGS keeps that value.

    XLA's options come and go between releases. It names one that it does not know, and only that one is dropped.
    """
    users = {flag.lstrip("-").partition("=")[0] for flag in os.environ.get("XLA_FLAGS", "").split()}
    left_out = users | _UNKNOWN_OPTIONS
    options: dict[str, Any] = {name: value for name, value in _OPTIONS[effort].items() if name not in left_out}
    try:
        return lowered.compile(options or None)
    except jax.errors.JaxRuntimeError as error:
        unknown = [name for name in options if name in str(error)]
        if not unknown:
            raise
        _UNKNOWN_OPTIONS.update(unknown)
        return compile_with(lowered, effort)
