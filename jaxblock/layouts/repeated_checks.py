"""Checks with several plots in each replicate of a resolvable design."""

import numpy as np

from jaxblock.errors import warn

TRIES = 30


def allotted_with_checks(
    plan: np.ndarray, entries: int, checks: int, plots: int, rng: np.random.Generator
) -> np.ndarray:
    """The treatment that each code of the plan (replicates, codes) stands for. The checks follow the entries.

    A check is several codes that seldom share a block, with each other or with another check.
    """
    meetings = np.sum([each[:, None] == each for each in plan], 0)
    best = min((_spread(meetings, checks, plots, rng) for _ in range(TRIES)), key=lambda found: found[:2])
    if best[0]:
        warn("Some check is twice in one block. Give fewer ⟦check_plots=⟧, or smaller blocks.")
    allotted = best[2]
    allotted[allotted < 0] = rng.permutation(entries) - entries
    return allotted + entries


def _spread(meetings: np.ndarray, checks: int, plots: int, rng: np.random.Generator) -> tuple[int, int, np.ndarray]:
    """How often a check meets itself, how often it meets another, and the check of each code or -1."""
    owners = np.full(len(meetings), -1)
    for check in np.tile(np.arange(checks), plots):
        with_own, with_any = (meetings[:, flags].sum(1) for flags in (owners == check, owners >= 0))
        owners[np.lexsort((rng.random(len(owners)), with_any, with_own, owners >= 0))[0]] = check
    among = np.triu(meetings, 1) * (owners >= 0) * (owners >= 0)[:, None]
    return int(among[owners[:, None] == owners].sum()), int(among.sum()), owners
