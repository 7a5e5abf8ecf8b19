"""Likelihood-ratio tests of the fixed terms, for the hypotheses that the Wald tests have."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fixed.hypotheses import hypotheses, notes_on_origins, term_index
from jaxblock.analysis.notes import noted
from jaxblock.analysis.resampling import refits
from jaxblock.core.linalg.effects import Effect, times
from jaxblock.core.systems.model import Fixed, MixedModel
from jaxblock.errors import JaxblockError
from jaxblock.memory import require_memory
from jaxblock.model import planning
from jaxblock.model.design import Design
from jaxblock.status import is_answer


def deviance_table(analysis: Analysis, kind: str, replicates: int | None = None, seed: int = 0) -> pd.DataFrame:
    """Given `replicates`, the p-values come from so many draws of the fit without the term, and otherwise from χ²."""
    if replicates is not None:
        refits.check_replicates(replicates, seed)
        analysis = (
            analysis if analysis.method == "ml" else analysis.related(analysis.specification, analysis.model, "ml")
        )
    if analysis.method != "ml":
        raise JaxblockError('Only ML compares models with different fixed effects. Refit with ⟦method="ml"⟧.')
    tested = hypotheses(analysis.specification, analysis.model.least_squares(), kind)
    rows: dict[Any, dict[str, Any]] = {}
    larger = analysis.loglik
    later = np.zeros((0, len(analysis.estimates)))
    # A sequential test leaves out the later terms as well.
    for term, weights in reversed(tested.items()):
        rows[term] = {"df": len(weights), "": "no test: aliased with other terms"}
        if not len(weights):
            continue
        constraints = np.concatenate([weights, later])
        smaller = analysis.related(analysis.specification, constrained(analysis.model, constraints))
        statistic = max(2 * (larger - smaller.loglik), 0)
        rows[term] |= {"chi_square": statistic, "p_value": special.chdtrc(len(weights), statistic)}
        rows[term][""] = "" if is_answer(smaller.status) else "not converged"
        if replicates is not None:
            designs = [constrained_design(analysis.model, each) for each in (later, constraints)]
            ratios = functools.partial(refits.likelihood_ratios, designs, options=refits.batch_options(analysis))
            found = refits.simulated_p_value(statistic, refits.of_draws(smaller, replicates, seed, ratios))
            rows[term] |= zip(("p_value", "mc_error", "failed"), found, strict=True)
        if kind == "sequential":
            larger, later = smaller.loglik, constraints
    columns = ["df", "chi_square", "p_value", *(() if replicates is None else ("mc_error", "failed")), ""]
    table = pd.DataFrame([rows[term] for term in tested], term_index(analysis, tested), columns)
    table = noted(table.drop(columns=""), table[""].to_numpy())
    return noted(table, notes_on_origins(analysis.specification, tested, kind))


def with_columns(model: MixedModel, columns: np.ndarray) -> MixedModel:
    """With these (plots, columns) as its fixed effects. It needs a new plan."""
    count = columns.shape[1]
    effects = (*model.without_fixed().fixed.effects, Effect(model.on_rows().present.astype(np.int32) - 1, columns, 1))
    return replace(model, fixed=Fixed(effects, np.eye(1 + count)[:, 1:], np.arange(1, 1 + count, dtype=np.int32)))


def constrained(model: MixedModel, constraints: np.ndarray) -> MixedModel:
    """With these functions of the working coefficients at zero."""
    columns = constraints.shape[1]
    require_memory(64 * len(model.present) * columns, f"Refitting {columns:,} fixed effects", "Use the Wald tests.")
    basis = np.linalg.svd(constraints)[2].T if len(constraints) else np.eye(columns)
    basis[:, : len(constraints)] = 0  # these stay as empty columns, so that all tests share one compiled program
    return with_columns(model, times(model.fixed.effects, basis))


def constrained_design(model: MixedModel, constraints: np.ndarray) -> Design:
    return Design._of(planning.prepared(constrained(model.rebased(standardised=False), constraints)), None)
