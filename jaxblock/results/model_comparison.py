"""Fits of one response, side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, marked
from jaxblock.results.fit import Fit
from jaxblock.results.heritability import predicted_levels
from jaxblock.results.likelihood_ratio import parameter_count, require_comparable
from jaxblock.results.random_effects import RandomEffects


def compared(named: Mapping[Any, Fit], term: str | None) -> pd.DataFrame:
    first_name, first = next(iter(named.items()))
    rows = []
    coding = 0.0 if first.method == "ml" else first.reml_criterion + 2 * first.loglik
    for name, fit in named.items():
        try:
            require_comparable(first._analysis, fit._analysis)
        except JaxblockError as error:
            raise JaxblockError(f"The fits {first_name!r} and {name!r} cannot be compared. {marked(error)}") from None
        criterion = coding - 2 * fit.loglik
        count = parameter_count(fit._analysis)
        row = {"parameters": int(fit._analysis.model.free.sum()), "loglik": fit.loglik, "aic": criterion + 2 * count}
        row |= {"bic": criterion + np.log(fit.n_obs) * count, "converged": fit.converged}
        rows.append(row if term is None else row | {"mean_variance": _mean_variance(fit, term)})
    table = pd.DataFrame(rows, pd.Index(list(named), name="fit"))
    table.insert(4, "delta_aic", table["aic"] - table["aic"].min())
    return table


def _mean_variance(fit: Fit, term: str) -> float:
    analysis = fit._analysis
    if not any(each.name == term and each.coding is None for each in analysis.specification.random):
        return fit.sed(term, ddf="asymptotic").mean_variance
    random = analysis.specification.random_term(term)
    return 2 * RandomEffects(analysis, random).error_semivariance(predicted_levels(analysis, random))
