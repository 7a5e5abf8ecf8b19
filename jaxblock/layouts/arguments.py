"""Checks of the arguments that the generators share."""

from collections import Counter
from collections.abc import Iterable, Mapping, Set
from numbers import Integral

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, listing

Treatments = int | Iterable[object]

MOST_PLOTS = 1_000_000


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise JaxblockError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def listed(name: str, value: object, expected: str) -> list:
    """The items of an ordered collection. A set is refused because its order, and so the layout, varies by run."""
    scalar = isinstance(value, str | bytes) or getattr(value, "ndim", 1) == 0
    if scalar or isinstance(value, Set | Mapping | pd.DataFrame) or not isinstance(value, Iterable):
        raise JaxblockError(f"{name} must be {expected}, not {value!r}.")
    return list(value)


def numbered(prefix: str, count: int) -> list[str]:
    """Labels padded with zeros, so that they sort as their numbers do."""
    return [f"{prefix}{number:0{len(str(count))}}" for number in range(1, count + 1)]


def treatment_names(given: Treatments, name: str = "treatments", prefix: str = "T", least: int = 2) -> list[str]:
    """Text labels from a count or a list of names."""
    if isinstance(given, Integral):
        count = whole_number(name, given, least)
        check_plots(count)
        return numbered(prefix, count)
    items = listed(name, given, "a count or a list of names")
    are_given = all(pd.api.types.is_scalar(item) and pd.notna(item) for item in items)
    if not are_given or any(not str(item).strip() for item in items):
        raise JaxblockError(f"Each of the {name} needs a name, as text or a number. One is missing, blank or a list.")
    names = [str(item) for item in items]
    repeated = [each for each, count in Counter(names).items() if count > 1]
    if repeated:
        raise JaxblockError(f"{name} names {listing(repeated)} more than once. Give each name once.")
    if len(names) < least:
        raise JaxblockError(f"{name} must list at least {least}, not {len(names)}.")
    return names


def incomplete_block_size(block_size: object, treatments: int) -> int:
    size = whole_number("block_size", block_size, 2)
    if size >= treatments:
        raise JaxblockError(
            f"Blocks of {size} have room for all {treatments} treatments. "
            "Choose a smaller block_size, or use complete_blocks."
        )
    return size


def check_plots(plots: int) -> None:
    if plots > MOST_PLOTS:
        raise JaxblockError(f"This layout needs {plots:,} plots, and the limit is {MOST_PLOTS:,}. Ask for fewer.")


def random_generator(seed: int | None) -> tuple[np.random.Generator, int]:
    """A generator and its seed. No fixed default: two trials should not share a randomisation by accident."""
    if seed is None:
        seed = int(np.random.default_rng().integers(2**32))
    seed = whole_number("seed", seed, 0)
    return np.random.default_rng(seed), seed
