"""Randomise a plan of treatment codes and write it out as a table."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from jaxblock.layouts.arguments import numbered, random_generator

_PREFIXES = {"rep": "R", "block": "B", "row": "Row", "col": "Col"}


class Randomiser:
    """The random numbers of one layout. Its field books record the seed in `attrs`."""

    def __init__(self, seed: int | None) -> None:
        self.rng, self.seed = random_generator(seed)

    def allot(self, names: Sequence[str]) -> np.ndarray:
        """Which name each code of the plan stands for."""
        return self.rng.permutation(len(names))

    def blocks(self, blocks: Iterable[np.ndarray], names: Sequence[str]) -> pd.DataFrame:
        """Blocks in random order, and plots in random order within them."""
        return self.replicates([blocks], names).drop(columns="rep")

    def replicates(self, replicates: Iterable[Iterable[np.ndarray]], names: Sequence[str]) -> pd.DataFrame:
        """Replicates, blocks within replicates and plots within blocks, each in random order."""
        shuffled = [self._shuffled(blocks) for blocks in self._shuffled(replicates)]
        blocks = [self.rng.permutation(block) for replicate in shuffled for block in replicate]
        block = np.repeat(np.arange(len(blocks)), [len(each) for each in blocks])
        rep = np.repeat(np.arange(len(shuffled)), [len(each) for each in shuffled])[block]
        return self._table(np.concatenate(blocks), names, rep=rep, block=block)

    def squares(self, squares: Iterable[np.ndarray], names: Sequence[str]) -> pd.DataFrame:
        """Replicates, and whole rows and whole columns within them, each in random order."""
        grid = np.array([self.rng.permutation(self.rng.permutation(each), axis=1) for each in self._shuffled(squares)])
        rep, row, col = np.indices(grid.shape).reshape(3, -1)
        side = grid.shape[1]
        return self._table(grid.ravel(), names, rep=rep, row=rep * side + row, col=rep * side + col)

    def _shuffled(self, items: Iterable) -> list:
        items = list(items)
        return [items[index] for index in self.rng.permutation(len(items))]

    def _table(self, treatment: np.ndarray, names: Sequence[str], **units: np.ndarray) -> pd.DataFrame:
        # Labels run on through the replicates, so that (1 | block) and (1 | rep:block) are the same model.
        labels = {}
        for unit, codes in units.items():
            levels = numbered(_PREFIXES[unit], codes.max() + 1)
            labels[unit] = np.array(levels)[codes]
        plot = np.arange(1, len(treatment) + 1)
        book = pd.DataFrame({"plot": plot, **labels, "treatment": pd.Categorical.from_codes(treatment, names)})
        book.attrs["seed"] = self.seed
        return book


def blocks_of(classification: np.ndarray, allotted: np.ndarray) -> list[np.ndarray]:
    """One replicate's blocks, from the block number of each code and the treatment that each code stands for."""
    return np.split(allotted[np.argsort(classification, kind="stable")], np.cumsum(np.bincount(classification))[:-1])
