"""How a fit ended."""

from enum import IntEnum
from typing import Any


class Status(IntEnum):
    """How one fit ended. The first two are answers."""

    CONVERGED = 0
    BOUNDARY = 1  # converged, with a parameter at its bound: a variance of zero, say
    MAX_ITERATIONS = 2
    STALLED = 3  # no step raised the likelihood, and yet this is not a maximum
    EXACT_FIT = 4  # the response is constant, or the model leaves no residual variation
    NOT_IDENTIFIABLE = 5  # the plots that are present cannot tell the parameters apart
    NOT_FINITE = 6  # the response holds an infinity or an unexpected NaN
    NO_DATA = 7  # every plot is missing

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


def is_answer(status: Any) -> Any:
    """For a code, or an array of them."""
    return (status == Status.CONVERGED.value) | (status == Status.BOUNDARY.value)
