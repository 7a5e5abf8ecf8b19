"""The lines of a fit, and where the markers have them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.core.covariance.relationships.kinship import Kinship
from jaxblock.core.linalg.effects import Effect
from jaxblock.errors import JaxblockError, listing, unknown_name
from jaxblock.tables.frames import group_levels, positions_among
from jaxblock.tables.markers.dosages import MarkerDosages


@dataclass(frozen=True, eq=False)
class Lines:
    name: str
    labels: pd.Index
    effect: Effect  # Z: a marker is a part of the mean's predictor
    term: int | None  # the random term that has this matrix, if one has

    @classmethod
    def of(cls, analysis: Analysis, name: str | None) -> "Lines":
        specification, model = analysis.specification, analysis.model
        if specification.traits or model.predictors.curve:
            raise JaxblockError("A marker has one effect on one linear mean. Fit one trait at a time, with no curve.")
        name = _with_relatives(analysis) if name is None else name
        if not isinstance(name, str) or name not in specification.frame:
            raise JaxblockError(
                f"{unknown_name('column of the model called', name, specification.frame)} Give the lines a random "
                "term, or name their column in ⟦factors=⟧."
            )
        codes, labels = group_levels(specification.frame, [name], model.present)
        if (codes[model.present] < 0).any():
            raise JaxblockError(f"Some plots have no {name}, and so no markers. Label them, or leave them out.")
        rows = (model.predictors.in_one(codes + 1) - 1).astype(np.int32)
        is_same = [
            each.effect.values is None and each.effect.also is None and np.array_equal(each.effect.codes, rows)
            for each in model.covariance.terms
        ]
        # That with a kinship, if there are several.
        ranked = sorted(np.flatnonzero(is_same).tolist(), key=lambda at: model.covariance.terms[at].kinship is None)
        return cls(name, labels, Effect(rows, None, len(labels)), ranked[0] if ranked else None)

    def among(self, markers: MarkerDosages) -> MarkerDosages:
        """With these lines alone, in this order."""
        rows = positions_among(markers.lines, self.labels)
        if (rows < 0).any():
            raise JaxblockError(
                f"The markers lack {(rows < 0).sum():,} of the {len(rows):,} levels of {self.name}: "
                f"{listing(self.labels[rows < 0])}. Their own lines are {listing(markers.lines, 4)}. Correct the "
                "labels, or fit without those plots."
            )
        return markers if np.array_equal(rows, np.arange(len(markers.lines))) else replace(markers, rows=rows)

    def refitted(self, analysis: Analysis, kinship: np.ndarray) -> Analysis:
        """With this kinship among them."""
        model = analysis.model
        terms = [
            replace(each, between=Kinship(kinship)) if at == self.term else each
            for at, each in enumerate(model.covariance.terms)
        ]
        return analysis.related(
            analysis.specification, replace(model, covariance=replace(model.covariance, terms=tuple(terms)))
        )


def _with_relatives(analysis: Analysis) -> str:
    related = {each.grouping for each in analysis.specification.written if each.relatives and len(each.grouping) == 1}
    if len(related) != 1:
        raise JaxblockError('Name the column of the lines, as in ⟦term="gen"⟧.')
    return related.pop()[0]
