"""A compact letter display: two means share a letter exactly when they do not differ significantly."""

import string

import numpy as np


def letter_display(alike: np.ndarray) -> list[str]:
    """For means in the order in which letters are handed out, given which pairs are not significantly different.

    With unequal errors the alike means need not be neighbours, so each letter is any clique of the graph of `alike`.
    """
    alike = alike | np.eye(len(alike), dtype=bool)
    shared = np.zeros(alike.shape, np.int32)
    cliques = []
    for first in range(len(alike)):
        while (open_pairs := alike[first] & (shared[first] == 0)).any():
            members = [first]
            candidates = alike[first].copy()
            candidates[first] = False
            while candidates.any():
                wanted = candidates & open_pairs
                members.append(int((wanted if wanted.any() else candidates).argmax()))
                candidates &= alike[members[-1]]
                candidates[members[-1]] = False
            shared[np.ix_(members, members)] += 1
            cliques.append(sorted(members))
    needed = []
    for members in cliques:
        if shared[np.ix_(members, members)].min() > 1:
            shared[np.ix_(members, members)] -= 1
        else:
            needed.append(members)
    alphabet = string.ascii_letters
    letters = [""] * len(alike)
    digits = len(str(len(needed) // 52))
    for number, members in enumerate(sorted(needed)):
        # Past 52 letters every name has a digit, so that none is the beginning of another.
        suffix = f"{number // 52:0{digits}}" if len(needed) > 52 else ""
        for member in members:
            letters[member] += alphabet[number % 52] + suffix
    return letters
