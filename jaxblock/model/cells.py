"""The cells of the fixed terms, in which a generalised model looks for separation."""

import numpy as np

from jaxblock.linalg.effects import Effect
from jaxblock.model.coding import CodedTerm, Coding, every_cell
from jaxblock.systems.model import MixedModel


def cell_terms(coding: Coding, model: MixedModel) -> list[tuple[CodedTerm, Effect]]:
    """The terms of factors alone, with a column for every cell. Contrasts of low rank leave some cells no effect."""
    present, least_squares = np.asarray(model.present), model.least_squares()
    found = [every_cell(term.variables, coding.values, present) for term in coding.terms if not term.covariates]
    probes = (effect.times(np.random.default_rng(0).normal(size=effect.size)) for _, effect in found)
    return [
        each for each, probe in zip(found, probes, strict=True) if np.abs(least_squares.residuals(probe)).max() < 1e-8
    ]
