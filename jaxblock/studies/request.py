"""What a study was asked for, once its arguments have been checked."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxblock.core.likelihood.simulation import Sampler
from jaxblock.memory import require_memory
from jaxblock.runtime.placement import Placement
from jaxblock.studies.estimators import StudyMethod
from jaxblock.studies.plan import Cell, Label, Layout
from jaxblock.studies.recording import Statistic


class OfLayout(NamedTuple):
    """The arguments that are read by a layout's own treatments and terms."""

    effect_labels: list[Label]
    effects: np.ndarray  # (sets, treatments)
    contrasts: dict[str, np.ndarray]
    distributions: dict[str, str | Sampler]


@dataclass(frozen=True)
class StudyRequest:
    layouts: dict[Layout, OfLayout]
    cells: list[Cell]
    estimators: tuple[StudyMethod, ...]
    baseline: StudyMethod
    models: dict[str, Any]  # with a formula, the options of each model that is fitted
    statistics: dict[str, Statistic]
    replicates: int
    seed: int
    alpha: float
    keep: bool
    placement: Placement
    fraction: float | None

    @property
    def effect_labels(self) -> list[Label]:
        return next(iter(self.layouts.values())).effect_labels

    @property
    def _most_treatments(self) -> int:
        return max(len(book.treatments) for book in self.layouts)

    @property
    def _analyses(self) -> int:
        """Of one replicate."""
        return len(self.estimators) * len(self.effect_labels)

    @property
    def bytes_per_thread(self) -> int:
        """For the comparisons of all pairs, as measured on trials of 500 to 1,500 treatments."""
        for_missing_plots = 150 if any(cell.missing for cell in self.cells) else 0
        return self._most_treatments**2 * (300 + 35 * self._analyses + for_missing_plots)

    def require_memory(self) -> None:
        most = self._most_treatments
        require_memory(self.bytes_per_thread, f"Comparing every pair of {most:,} treatments", "Study a smaller trial.")
        if self.keep:
            rows = self.replicates * len(self.cells) * self._analyses
            size = rows * (most + len(self.statistics) + 7) * self.placement.dtype.itemsize
            remedy = "Leave out ⟦keep=True⟧, and add what you need as ⟦statistics=⟧."
            require_memory(size, "Keeping every replicate", remedy)
