"""Sorting groups of unequal size into a few shapes, so that small groups are not padded to the largest."""

from collections.abc import Callable

import numpy as np

MOST_BUCKETS = 5
BUCKET_COST = 4e7  # nanoseconds that an evaluation must save to repay compiling one more shape

Cost = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def into_buckets(sizes: np.ndarray, reaches: np.ndarray, cost: Cost) -> tuple[list[np.ndarray], float]:
    """The groups of each bucket, and the total of `cost(count, size, reach)`, least among cuts of the sorted groups."""
    order = np.argsort(cost(np.ones(len(sizes)), sizes.astype(float), reaches.astype(float)), kind="stable")
    # Cuts crowd towards the largest groups, where padding costs most.
    shares = np.concatenate([np.linspace(0, 1, 25), 1 - np.geomspace(1 / len(order), 1, 25)])
    cuts = np.unique(np.round(shares * len(order)).astype(int))
    largest = [np.maximum.reduceat(each[order], cuts[:-1]).astype(float) for each in (sizes, reaches)]
    costs = np.full((len(cuts), len(cuts)), np.inf)
    for start in range(len(cuts) - 1):
        size, reach = (np.maximum.accumulate(each[start:]) for each in largest)
        compiling = BUCKET_COST * np.where(size > 1, 1, 0.2)  # groups of one need no factorisation
        costs[start, start + 1 :] = cost(cuts[start + 1 :] - cuts[start], size, reach) + compiling
    np.fill_diagonal(costs, 0)
    best, choices = costs[0], []
    for _ in range(MOST_BUCKETS - 1):
        choices.append((best[:, None] + costs).argmin(0))
        best = (best[:, None] + costs).min(0)
    ends = [len(cuts) - 1]
    for choice in reversed(choices):
        ends.append(int(choice[ends[-1]]))
    buckets = np.split(order, cuts[sorted(ends)])
    return [groups for groups in buckets if len(groups)], float(best[-1])


class Members:
    """The distinct items of each group, numbered from 0 within the group in increasing order."""

    def __init__(self, groups: np.ndarray, items: np.ndarray, count: int) -> None:
        """`groups` is (n,) and `items` is (n, k). An entry with -1 in either is left out."""
        valid = (items >= 0) & (groups >= 0)[:, None]
        span = int(items.max(initial=0)) + 1
        keys, inverse = np.unique((groups[:, None].astype(np.int64) * span + items)[valid], return_inverse=True)
        self._items = keys % span
        self.sizes = np.bincount(keys // span, minlength=count)
        self._firsts = np.cumsum(self.sizes) - self.sizes
        self.places = np.zeros(items.shape, np.int64)
        self.places[valid] = inverse - self._firsts[keys // span][inverse]

    def table(self, groups: np.ndarray, padding: int) -> np.ndarray:
        """The items of these groups, a row each."""
        slots = np.arange(self.sizes[groups].max())
        positions = np.where(slots < self.sizes[groups, None], self._firsts[groups, None] + slots, -1)
        return np.append(self._items, padding)[positions].astype(np.int32)
