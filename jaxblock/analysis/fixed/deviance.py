"""Likelihood-ratio tests of the fixed terms, for the hypotheses that the Wald tests have."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fixed.hypotheses import hypotheses, notes_on_origins, term_index
from jaxblock.analysis.notes import noted
from jaxblock.core.linalg.effects import Effect, times
from jaxblock.core.systems.model import Fixed
from jaxblock.errors import JaxblockError
from jaxblock.memory import require_memory
from jaxblock.status import is_answer


def deviance_table(analysis: Analysis, kind: str) -> pd.DataFrame:
    if analysis.method != "ml":
        raise JaxblockError('Only ML compares models with different fixed effects. Refit with ⟦method="ml"⟧.')
    tested = hypotheses(analysis.specification, analysis.model.least_squares(), kind)
    rows = {}
    larger = analysis.loglik
    later = np.zeros((0, len(analysis.estimates)))
    # A sequential test leaves out the later terms as well.
    for term, weights in reversed(tested.items()):
        constraints = np.concatenate([weights, later])
        smaller = _constrained(analysis, constraints) if len(weights) else None
        statistic = np.nan if smaller is None else max(2 * (larger - smaller.loglik), 0)
        if smaller is None:
            note = "no test: aliased with other terms"
        else:
            note = "" if is_answer(smaller.status) else "not converged"
        rows[term] = (len(weights), statistic, special.chdtrc(len(weights), statistic), note)
        if kind == "sequential" and smaller is not None:
            larger, later = smaller.loglik, constraints
    table = pd.DataFrame(
        [rows[term] for term in tested], term_index(analysis, tested), ["df", "chi_square", "p_value", ""]
    )
    table = noted(table.drop(columns=""), table[""].to_numpy())
    return noted(table, notes_on_origins(analysis.specification, tested, kind))


def _constrained(analysis: Analysis, constraints: np.ndarray) -> Analysis:
    """The fit with these functions of the working coefficients at zero."""
    model, columns = analysis.model, constraints.shape[1]
    require_memory(64 * len(model.present) * columns, f"Refitting {columns:,} fixed effects", "Use the Wald tests.")
    basis = np.linalg.svd(constraints)[2].T
    basis[:, : len(constraints)] = 0  # these stay as empty columns, so that all tests share one compiled program
    covariates = Effect(model.present.astype(np.int32) - 1, times(model.fixed.effects, basis), 1)
    effects = (*model.without_fixed().fixed.effects, covariates)
    fixed = Fixed(effects, np.eye(1 + columns)[:, 1:], np.arange(1, 1 + columns, dtype=np.int32))
    return analysis.related(analysis.specification, replace(model, fixed=fixed))
