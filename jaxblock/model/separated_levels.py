"""Naming the levels that a separation puts at infinity."""

import numpy as np

from jaxblock.core.likelihood.separation import Separation
from jaxblock.errors import listing
from jaxblock.model.formulas.coding import every_cell
from jaxblock.model.specification import Specification


def separated_levels(specification: Specification, separation: Separation) -> tuple[list[str], np.ndarray]:
    """The levels and cells whose responses are all at one end, in words; and flags of their plots."""
    coding = specification.coding
    present = np.asarray(specification.model.present)
    signs = np.sign(separation.direction) * separation.certain
    if separation.gaps is not None:  # a middle score can be certain too
        y = specification.y
        signs = separation.certain * (1.0 * (y == np.nanmax(y)) - 1.0 * (y == np.nanmin(y)))
    parts = []
    is_named = np.zeros(len(present), bool)
    for coded in (each for each in coding.terms if not each.covariates):
        term, cells = every_cell(coded.variables, coding.values, present)
        # The cells of an interaction are not listed again within a level that has been named.
        is_new = cells.totals(1.0 * ~is_named) > 0
        mean_signs = is_new * cells.totals(signs) / cells.totals(1.0 * present)
        is_named |= cells.times(1.0 * (np.abs(mean_signs) == 1)) > 0
        for sign, end in ((-1, "lowest"), (1, "highest")):
            labels = [
                ":".join(str(each.labels[code]) for each, code in zip(term.factors, cell, strict=True))
                for cell in term.cells[mean_signs == sign]
            ]
            if labels:
                parts.append(f"the {end} possible in {term.name} {listing(labels, 20)}")
    return parts, is_named
