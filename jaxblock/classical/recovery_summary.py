"""The sentences of the report that a `Recovery` prints."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.summary import describe_rows
from jaxblock.classical.recognition import DesignClass, describe
from jaxblock.classical.trial import Trial
from jaxblock.errors import listing
from jaxblock.status import Status

MOST_TREATMENTS = 60


def heading(trial: Trial, analysis: Analysis, design: DesignClass, efficiency_factor: float) -> str:
    method = analysis.method.upper() if analysis.method in ("reml", "ml") else analysis.method
    lines = [f"Recovery of inter-block information by {method}", f"Model: {analysis.specification.formula.text}"]
    lines += [*describe_rows(analysis), f"Design: {design}"]
    if not trial.present.all() and (planned := describe(trial.as_planned())).classes != design.classes:
        lines.append(f"With the plots that lack a measurement it would be {planned}")
    lines.append(f"Efficiency factor: {efficiency_factor:.4f}")
    if analysis.status > Status.BOUNDARY:
        lines.append(f"NOT CONVERGED: {analysis.status}")
    return "\n".join(lines)


def disconnection(sets: Sequence[Sequence[Any]], lost: int, confounded: bool) -> str:
    """`lost` contrasts cannot be estimated within blocks. If `confounded`, some cannot be estimated at all."""
    return (
        f"The design is disconnected: {lost} treatment contrast{'s' * (lost > 1)} cannot be estimated within blocks "
        "(see ⟦.‖--table ⟧lost_contrasts).\nThe intra-block analysis compares treatments only within these sets: "
        f"{listing(f'{{{listing(each)}}}' for each in sets)}.\nIn the combined analysis, a difference between sets "
        f"rests on block totals alone{', or cannot be estimated at all' * confounded} (see ⟦.pairs()‖--table pairs⟧)."
    )


def notes(
    trial: Trial, design: DesignClass, gain: pd.Series, variances: pd.Series, inter_means: bool, pooled: bool
) -> str:
    """`inter_means` says whether block totals determine every mean, and `pooled` that there are several rho."""
    unblocked = "complete blocks" if "resolvable" in design.classes else "the analysis that ignores blocks"
    lines = [
        f"Precision of the combined analysis relative to {name}: {value:.1%}"
        for name, value in (("the intra-block one", gain["intra"]), (unblocked, gain["unblocked"]))
        if not np.isnan(value)
    ]
    if not inter_means:
        lines.append("Block totals alone do not determine every mean, though they inform the combined analysis.")
    if len(trial.levels) > MOST_TREATMENTS:
        lines.append(f"{len(trial.levels) - MOST_TREATMENTS:,} more treatments are in ⟦.‖--table ⟧means.")
    if pooled:
        lines.append("Each eigenvalue has its own rho. The variances, weights and strata above pool those in use.")
    else:
        for kind, variance in zip(trial.block_kinds, variances, strict=False):
            if variance == 0:
                lines.append(f"The variance of {kind} is zero, so the combined analysis ignores them.")
    return "\n".join(lines)
