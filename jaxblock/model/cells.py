"""The cells of the fixed terms, in which a generalised model looks for separation."""

import numpy as np

from jaxblock.linalg.effects import Effect
from jaxblock.model.coding import CodedTerm, Coding, every_cell
from jaxblock.systems.model import MixedModel


def cell_terms(coding: Coding, model: MixedModel) -> list[tuple[CodedTerm, Effect]]:
    """The terms of factors alone, with a column for every cell. Contrasts of low rank leave some cells no effect."""
    present = np.asarray(model.present)
    least_squares = model.least_squares()
    found = [every_cell(term.variables, coding.values, present) for term in coding.terms if not term.covariates]
    probes = (effect.times(np.random.default_rng(0).normal(size=effect.size)) for _, effect in found)
    misfits = (np.abs(least_squares.residuals(probe)).max() for probe in probes)
    return [each for each, misfit in zip(found, misfits, strict=True) if misfit < 1e-8]
