"""The report that a `Recovery` prints."""

from typing import TYPE_CHECKING

import numpy as np

from jaxblock.classical.recognition import describe
from jaxblock.errors import listing
from jaxblock.results.summary import Section, describe_rows

if TYPE_CHECKING:
    from jaxblock.classical.recovery import Recovery

MOST_TREATMENTS = 60


def _heading(result: "Recovery") -> str:
    trial, method = result._trial, result.method
    lines = [f"Recovery of inter-block information by {method.upper() if method in ('reml', 'ml') else method}"]
    lines += [f"Model: {result.fit.formula}", *describe_rows(result._analysis), f"Design: {result.design}"]
    if not trial.present.all() and (planned := describe(trial.as_planned())).classes != result.design.classes:
        lines.append(f"With the plots that lack a measurement it would be {planned}")
    lines.append(f"Efficiency factor: {result.efficiency_factor:.4f}")
    return "\n".join(lines + [f"NOT CONVERGED: {result.fit.status}"] * (not result.fit.converged))


def _disconnection(result: "Recovery") -> list[Section]:
    if result._trial.evaluation.connected:
        return []
    sets, lost = result.connected_sets, len(result.lost_contrasts)
    confounded = ", or cannot be estimated at all" * bool(result.pairs()["estimate"].isna().any())
    return [
        f"The design is disconnected: {lost} treatment contrast{'s' * (lost > 1)} cannot be estimated within blocks "
        "(see .lost_contrasts).\nThe intra-block analysis compares treatments only within these sets: "
        f"{listing(f'{{{listing(each)}}}' for each in sets)}.\nIn the combined analysis, a difference between sets "
        f"rests on block totals alone{confounded} (see .pairs())."
    ]


def _notes(result: "Recovery", inter_means: bool) -> str:
    trial, gain = result._trial, result.gain
    unblocked = "complete blocks" if "resolvable" in result.design.classes else "the analysis that ignores blocks"
    lines = [
        f"Precision of the combined analysis relative to {name}: {value:.1%}"
        for name, value in (("the intra-block one", gain["intra"]), (unblocked, gain["unblocked"]))
        if not np.isnan(value)
    ]
    if not inter_means:
        lines.append("Block totals alone do not determine every mean, though they inform the combined analysis.")
    if len(trial.levels) > MOST_TREATMENTS:
        lines.append(f"{len(trial.levels) - MOST_TREATMENTS:,} more treatments are in .means.")
    if result.roots is not None and len(result.roots) > 1:
        lines.append("Each root has its own rho. The variances, weights and strata above pool the roots that are used.")
    else:
        for kind, variance in zip(trial.block_kinds, result.variances, strict=False):
            lines += [f"The variance of {kind} is zero, so the combined analysis ignores them."] * (variance == 0)
    return "\n".join(lines)


def sections(result: "Recovery") -> list[Section]:
    means = result.means
    tables = {
        "Intra-block analysis of variance": result.anova,
        "With treatments fitted first": result.anova_blocks,
        "Variances": result.variances.to_frame("estimate"),
        "Weights": result.weights,
        "Strata": result.strata,
        "Shah's estimates of rho": result.roots,
        "Treatment means": means.head(MOST_TREATMENTS),
        "Standard errors of differences": result.errors.query("pairs > 0"),
    }
    shown = [(title, table.rename_axis(None)) for title, table in tables.items() if table is not None]
    informed = result.efficiency_factor > 1 - 1e-9 or means["inter"].notna().all()
    return [_heading(result), *_disconnection(result), *shown, _notes(result, informed)]
