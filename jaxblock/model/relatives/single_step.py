"""Single step: a pedigree with a genomic kinship for some of its members (Aguilar and others, 2010).

H⁻¹ = A⁻¹ + [0, 0; 0, τG⁻¹ - ωA₂₂⁻¹], where A₂₂ is the pedigree's block for the genotyped.
"""

import math
import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxblock.core.covariance.relationships.pedigree import Pedigree
from jaxblock.errors import JaxblockError, listing
from jaxblock.model.relatives.inverses import SINGULAR, factorised
from jaxblock.model.relatives.labelled import Relatives
from jaxblock.tables.frames import positions_among


def single_step(
    pedigree: Relatives, genomic: Relatives, blend: float, tune: bool, tau: float, omega: float
) -> Relatives:
    _check("blend", blend, 1)
    _check("tau", tau, math.inf)
    _check("omega", omega, math.inf)
    if not isinstance(pedigree.structure, Pedigree) or genomic.structure.known is None:
        raise JaxblockError("Single step needs a pedigree first, and then a genomic kinship as a labelled matrix.")
    rows = positions_among(pedigree.labels, genomic.labels)
    if (rows < 0).any():
        raise JaxblockError(
            f"The pedigree lacks {(rows < 0).sum():,} of the genotyped individuals: "
            f"{listing(genomic.labels[rows < 0])}. "
            "Give each a row, with unknown parents if need be, or leave it out of the kinship."
        )
    expected = pedigree.structure.entries_between(rows, rows)
    realised = (1 - blend) * genomic.structure.known + blend * expected
    note = f"Single step: {len(rows):,} genotyped, blend {blend:g}, tau {tau:g}, omega {omega:g}"
    if tune:
        intercept, slope = _tuning(realised, expected)
        realised = intercept + slope * realised
        note = f"{note}, tuned to {intercept:.4g} + {slope:.4g} G"
    block = tau * _inverted(realised, genomic.labels) - omega * _inverted(expected, genomic.labels)
    own = pedigree.structure.inverse
    shape = (len(pedigree.labels),) * 2
    known = (own.rows >= 0) & (own.columns >= 0)
    matrix = sparse.csr_array((own.values[known], (own.rows[known], own.columns[known])), shape)
    matrix += sparse.csr_array((block.ravel(), (np.repeat(rows, len(rows)), np.tile(rows, len(rows)))), shape)
    structure = factorised(matrix, pedigree.labels, f"With tau {tau:g} and omega {omega:g}, the single-step inverse")
    notes = " ".join(filter(None, [pedigree.note, genomic.note, f"{note}."]))
    return replace(pedigree, structure=structure, kind="pedigree with genotypes", note=notes)


def _check(name: str, value: Any, most: float) -> None:
    if not (isinstance(value, numbers.Real) and math.isfinite(value) and 0 <= float(value) <= most):
        raise JaxblockError(f"{name} is {value!r}. Give a number from 0{f' to {most:g}' * math.isfinite(most)}.")


def _tuning(realised: np.ndarray, expected: np.ndarray) -> tuple[float, float]:
    """a and b, so that a + bG has the mean diagonal and the mean off-diagonal of A₂₂."""
    count = len(realised)
    on = [np.trace(each) / count for each in (realised, expected)]
    pairs = max(count * (count - 1), 1)
    off = [(each.sum() - np.trace(each)) / pairs for each in (realised, expected)]
    if on[0] - off[0] <= SINGULAR * on[0]:
        raise JaxblockError(
            "The genomic kinship makes all individuals alike, so it cannot be tuned. Check the markers."
        )
    slope = (on[1] - off[1]) / (on[0] - off[0])
    return on[1] - slope * on[0], slope


def _inverted(matrix: np.ndarray, labels: pd.Index) -> np.ndarray:
    from scipy.linalg import lapack

    root, failed = lapack.dpotrf(matrix, lower=True, clean=True)
    is_regular = root.diagonal() ** 2 > 1e3 * SINGULAR * matrix.diagonal()
    if failed or not is_regular.all():
        raise JaxblockError(
            f"The genomic kinship has no inverse: {labels[failed - 1 if failed else is_regular.argmin()]} adds nothing "
            "to those before it, as happens with twins, few markers or centred ones. Use ⟦blend=0.05⟧ or more."
        )
    lower = lapack.dpotri(root, lower=True)[0]
    return lower + np.tril(lower, -1).T
