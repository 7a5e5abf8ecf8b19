"""What is known of a layout before it is planted: its connectedness, efficiency and variances of differences."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, listing
from jaxblock.layouts import bounds, efficiency
from jaxblock.layouts.unreplicated import FORMULA, PARAMETERS, RESIDUAL


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """What `evaluate` returns. Print it for a summary."""

    _names: pd.Index
    _treatment: np.ndarray
    _replicate: np.ndarray
    _blocks: dict[str, np.ndarray]
    _dropped: int
    criterion: float | None = None  # the mean variance of a difference under the model that `evaluate` was given

    @property
    def replications(self) -> pd.Series:
        """The number of plots of each treatment."""
        return pd.Series(self._counts, index=self._names, name="plots", copy=True)

    @property
    def concurrences(self) -> pd.DataFrame:
        """How often each pair shares a block: NN', summed over rows and columns where there are both."""
        return self._by_pair(sum(efficiency.concurrences(self._treatment, each) for each in self._blocks.values()))

    @property
    def resolvable(self) -> bool:
        """Whether every replicate holds every treatment once."""
        return bool((efficiency.incidence(self._treatment, self._replicate) == 1).all())

    @property
    def connected(self) -> bool:
        """Whether every difference can be estimated within blocks."""
        return bool(self._canonical.all())

    @property
    def connected_sets(self) -> list[list[Hashable]]:
        """The sets of treatments whose differences can be estimated within blocks."""
        codes = efficiency.connected_sets(efficiency.difference_variances(self._information, self._counts))
        return [list(self._names[codes == each]) for each in range(codes.max() + 1)]

    @property
    def canonical_factors(self) -> np.ndarray:
        """The v − 1 canonical efficiency factors, rising."""
        return self._canonical.copy()

    @property
    def efficiency_factor(self) -> float:
        """The harmonic mean of the canonical efficiency factors; 0 if the layout is disconnected."""
        return efficiency.efficiency_factor(self._canonical)

    @property
    def upper_bound(self) -> float:
        """No layout with these block sizes and replications does better (no resolvable one, if this is resolvable)."""
        sizes = [np.bincount(each) for each in self._blocks.values()]
        complete = int(self._replicate.max()) + 1 if self.resolvable else 1
        if len(sizes) == 2 and complete == self._replicate.max() + 1 and self._fills_grids():
            return bounds.upper_bound(self._counts, sizes, complete)
        return min(bounds.upper_bound(self._counts, [each], complete) for each in sizes)

    @property
    def concurrence_bound(self) -> float:
        """A closer bound for equal blocks and replication with no treatment twice in a block; else `upper_bound`."""
        bound = self.upper_bound
        for block in self._blocks.values():
            sizes = np.bincount(block)
            if np.ptp(sizes) == np.ptp(self._counts) == 0 and efficiency.incidence(self._treatment, block).max() == 1:
                v = len(self._names)
                k = int(sizes[0])
                r = int(self._counts[0])
                bound = min(bound, bounds.concurrence_bound(v, k, r, self.resolvable))
        return bound

    def difference_variances(self, *, block: float | Sequence[float] = math.inf, residual: float = 1.0) -> pd.DataFrame:
        """The variance of each estimated difference, at known variances and with fixed replicates.

        Parameters
        ----------
        block
            The variance of blocks, or a pair for rows and columns. Infinity gives the intra-block analysis.
        residual
            The residual variance.

        Returns
        -------
        pandas.DataFrame
            A labelled square matrix, which is infinite where a difference is not estimable.

        Raises
        ------
        JaxblockError
            If a variance is negative, or their number does not match the block factors.

        Examples
        --------
        >>> import jaxblock as jb
        >>> found = jb.layouts.evaluate(jb.layouts.bib(treatments=7, block_size=3, seed=1))
        >>> round(float(found.difference_variances().iloc[0, 1]), 4)
        0.8571
        """
        if not _is_variance(residual) or not 0 < residual < math.inf:
            raise JaxblockError(f"residual must be a positive, finite variance, not {residual!r}.")
        given: Any = [math.inf] * len(self._blocks) if _is_variance(block) and block == math.inf else block
        variances = list(given) if pd.api.types.is_list_like(given, allow_sets=False) else [given]
        if len(variances) != len(self._blocks) or not all(map(_is_variance, variances)):
            raise JaxblockError(
                f"block must give a variance of 0 or more for each of: {listing(self._blocks)}. It is {block!r}."
            )
        ratios = [math.inf, *(float(each) / float(residual) for each in variances)]
        information = efficiency.information_matrix(self._treatment, [self._replicate, *self._blocks.values()], ratios)
        return self._by_pair(residual * efficiency.difference_variances(information, self._counts))

    def mean_variance(self, *, block: float | Sequence[float] = math.inf, residual: float = 1.0) -> float:
        """The mean of `difference_variances` over all pairs.

        Parameters
        ----------
        block
            The variance of blocks, or a pair for rows and columns. Infinity gives the intra-block analysis.
        residual
            The residual variance.

        Returns
        -------
        float
            The mean variance of a difference.

        Raises
        ------
        JaxblockError
            As `difference_variances` does.

        Examples
        --------
        >>> import jaxblock as jb
        >>> found = jb.layouts.evaluate(jb.layouts.bib(treatments=7, block_size=3, seed=1))
        >>> round(found.mean_variance(block=0.5), 4)
        0.7692
        """
        return efficiency.mean_difference_variance(self.difference_variances(block=block, residual=residual).to_numpy())

    def __repr__(self) -> str:
        meetings = self.concurrences.to_numpy()[np.triu_indices(len(self._names), 1)]
        counted = zip(*np.unique(meetings, return_counts=True), strict=True)
        dropped = f" ({self._dropped} more left out for a missing label)" if self._dropped else ""
        lines = [
            ("Plots", f"{len(self._treatment)}{dropped}"),
            ("Treatments", f"{len(self._names)}, each on {_span(self._counts)} plots"),
            *(
                (f"Blocks ({name})", f"{codes.max() + 1}, each of {_span(np.bincount(codes))} plots")
                for name, codes in self._blocks.items()
            ),
            ("Resolvable", "yes" if self.resolvable else "no"),
            ("Connected", "yes" if self.connected else f"no: the treatments form {len(self.connected_sets)} sets"),
            ("Pairs by concurrence", listing(f"{times}: {pairs}" for times, pairs in counted)),
            ("Canonical factors", f"{self._canonical[0]:.5f} to {self._canonical[-1]:.5f}"),
            ("Efficiency factor", f"{self.efficiency_factor:.5f}"),
            ("Upper bound", f"{self.upper_bound:.5f} (from concurrences, {self.concurrence_bound:.5f})"),
        ]
        lines += [] if self.criterion is None else [("Mean variance under the model", f"{self.criterion:.7g}")]
        width = max(len(label) for label, _ in lines)
        table = "\n".join(f"{label:{width}}  {text}" for label, text in lines)
        is_for_a_model = not self.connected and self._counts.min() == 1 and self.criterion is None
        return f"{table}\n{_NEEDS_A_MODEL}" if is_for_a_model else table

    @cached_property
    def _counts(self) -> np.ndarray:
        return np.bincount(self._treatment)

    @cached_property
    def _information(self) -> np.ndarray:
        # Blocks are nested in replicates, so eliminating them eliminates replicates too.
        return efficiency.information_matrix(self._treatment, list(self._blocks.values()))

    @cached_property
    def _canonical(self) -> np.ndarray:
        return efficiency.canonical_efficiency_factors(self._information, self._counts)

    def _by_pair(self, values: object) -> pd.DataFrame:
        return pd.DataFrame(values, index=self._names, columns=self._names)

    def _fills_grids(self) -> bool:
        """Whether rows and columns are orthogonal within each replicate."""
        row, column = self._blocks.values()
        in_cell = efficiency.incidence(row, column)[row, column]
        in_replicate, in_row, in_column = (np.bincount(each)[each] for each in (self._replicate, row, column))
        return bool((in_cell * in_replicate == in_row * in_column).all())


_NEEDS_A_MODEL = (
    "These figures take the blocks as fixed, which a layout with unreplicated treatments is not meant for. Judge it\n"
    "under its model, by giving evaluate a formula and parameters. One site of partially_replicated is made for:\n"
    f"  formula     {FORMULA}\n"
    f"  residual    {RESIDUAL}\n"
    f"  parameters  {PARAMETERS}"
)


def _is_variance(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and float(value) >= 0


def _span(counts: np.ndarray) -> str:
    return f"{counts.min()} to {counts.max()}" if np.ptp(counts) else str(counts[0])
