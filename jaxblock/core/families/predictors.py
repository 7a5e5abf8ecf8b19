"""The linear predictors of a plot, and the rows that stand for them in a model's effects.

Each predictor has a row, in which only its own effects have entries. A plot's weight is then a small matrix Ω, and the
mixed model equations take one weight for a row. So each pair of predictors has a row too, with the entries of both:

    Ω = Σₖ (Ωₖₖ - Σₗ Ωₖₗ) eₖeₖ' + Σ_{k<l} Ωₖₗ (eₖ + eₗ)(eₖ + eₗ)',    where l is never k.

Every system therefore serves as it is. A plot's rows are adjacent, with those of the pairs last.
"""

import itertools
from dataclasses import dataclass
from typing import Annotated, TypeAlias

import numpy as np

from jaxblock.core.families.curves import Curve
from jaxblock.core.linalg.arrays import Array, PerPlot, namespace

PerRow: TypeAlias = Annotated[Array, "plots × rows of a plot"]
ByPredictor: TypeAlias = Annotated[Array, "plots, predictors"]
PlotMatrices: TypeAlias = Annotated[Array, "plots, predictors, predictors"]


@dataclass(frozen=True)
class Predictors:
    curve: Curve | None = None  # its parameters take the place of the mean's predictor
    zeros: str | None = None  # "zero" for extra ones, or "hurdle"
    dispersion: bool = False

    @property
    def are_plain(self) -> bool:
        """There is the mean's alone."""
        return self == Predictors()

    @property
    def of_mean(self) -> tuple[str, ...]:
        return ("mean",) if self.curve is None else self.curve.parameters

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.of_mean, *filter(None, [self.zeros, "dispersion" * self.dispersion]))

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        return list(itertools.combinations(range(len(self.names)), 2))

    @property
    def membership(self) -> Annotated[np.ndarray, "rows of a plot, predictors"]:
        own = np.eye(len(self.names), dtype=bool)
        return np.array([*own, *(own[first] | own[second] for first, second in self._pairs)])

    @property
    def rows(self) -> int:
        """Of one plot."""
        return len(self.names) + len(self._pairs)

    def repeated(self, values: PerPlot) -> PerRow:
        return values if self.rows == 1 else namespace(values).repeat(values, self.rows, -1)

    def of_plots(self, values: PerRow) -> ByPredictor:
        return values.reshape(*values.shape[:-1], -1, self.rows)[..., : len(self.names)]

    def in_own_rows(self, values: ByPredictor) -> PerRow:
        """With zeros in the rows of pairs."""
        return namespace(values).pad(values, ((0, 0), (0, len(self._pairs)))).ravel()

    def with_pairs(self, values: ByPredictor) -> PerRow:
        """With sums in the rows of pairs, as the effects give them."""
        sums = [values[:, first, None] + values[:, second, None] for first, second in self._pairs]
        return namespace(values).concatenate([values, *sums], 1).ravel()

    def in_one(self, values: PerPlot, index: int = 0) -> PerRow:
        """As a part of one predictor, such as the first's offset."""
        return values if self.rows == 1 else (values[:, None] * self.membership[:, index]).ravel()

    def weights_of_rows(self, matrices: PlotMatrices) -> PerRow:
        own = [2 * matrices[:, each, each] - matrices[:, each].sum(-1) for each in range(len(self.names))]
        return (
            namespace(matrices).stack([*own, *(matrices[:, first, second] for first, second in self._pairs)], 1).ravel()
        )

    def weighted(self, weights: PerRow, vector: PerRow) -> PerRow:
        """Ω times the predictors' own rows of the vector."""
        if self.rows == 1:
            return weights * vector
        products = (weights * self.with_pairs(self.of_plots(vector))).reshape(-1, self.rows)
        return self.in_own_rows((products[:, :, None] * self.membership).sum(1))
