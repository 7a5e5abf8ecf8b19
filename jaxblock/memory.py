"""The limit on the memory that one model may ask for."""

import math
import os

from jaxblock.errors import JaxblockError, TooLarge

VARIABLE = "JAXBLOCK_MEMORY_GB"
DEFAULT_GB = 8.0


def memory_limit() -> float:
    """In bytes."""
    try:
        limit = float(os.environ.get(VARIABLE, DEFAULT_GB))
    except ValueError:
        limit = math.nan
    if not limit > 0:
        raise JaxblockError(f"{VARIABLE} is {os.environ[VARIABLE]!r}. Set it to a number of gigabytes, such as 16.")
    return limit * 1e9


def require_memory(size: float, what: str, remedy: str) -> None:
    if size > memory_limit():
        raise TooLarge(
            f"{what} would need about {size / 1e9:,.3g} GB, and the limit is {memory_limit() / 1e9:g} GB. {remedy} "
            f"If the machine has the memory, raise the limit with the environment variable {VARIABLE}."
        )
