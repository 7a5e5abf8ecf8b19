"""A compact letter display: two means share a letter exactly when they do not differ significantly."""

import string

import numpy as np


def letter_display(alike: np.ndarray) -> list[str]:
    """For means in the order in which letters are handed out, given which pairs are not significantly different.

    With unequal errors the alike means need not be neighbours, so each letter is any clique of the graph of `alike`.
    """
    needed = _without_redundant(_covering_cliques(alike | np.eye(len(alike), dtype=bool)), len(alike))
    alphabet = string.ascii_letters
    letters = [""] * len(alike)
    digits = len(str(len(needed) // 52))
    for number, members in enumerate(sorted(needed)):
        # Past 52 letters every name has a digit, so that none is the beginning of another.
        suffix = f"{number // 52:0{digits}}" if len(needed) > 52 else ""
        for member in members:
            letters[member] += alphabet[number % 52] + suffix
    return letters


def _covering_cliques(alike: np.ndarray) -> list[list[int]]:
    """A set of means is an integer with a bit for each, which is a hundred times as quick as an array."""
    neighbours = [int.from_bytes(row.tobytes(), "little") for row in np.packbits(alike, 1, "little")]
    uncovered = neighbours.copy()  # for each mean, those with which it has yet to share a letter
    cliques = []
    for first in range(len(alike)):
        while uncovered[first]:
            members, clique = [first], 1 << first
            candidates = neighbours[first] ^ clique
            while candidates:
                choices = candidates & uncovered[first] or candidates
                lowest = choices & -choices
                members.append(lowest.bit_length() - 1)
                clique |= lowest
                candidates = (candidates & neighbours[members[-1]]) ^ lowest
            for member in members:
                uncovered[member] &= ~clique
            cliques.append(sorted(members))
    return cliques


def _without_redundant(cliques: list[list[int]], count: int) -> list[list[int]]:
    """A clique is dropped if each of its pairs is in another."""
    incidence = np.zeros((len(cliques), count), np.float32)
    for row, members in zip(incidence, cliques, strict=True):
        row[members] = 1
    shared = incidence.T @ incidence
    needed = []
    for row, members in zip(incidence, cliques, strict=True):
        is_member = row > 0
        if any(shared[member, is_member].min() < 2 for member in members):
            needed.append(members)
        else:
            shared[members] -= row
    return needed
