"""`compare`: fits side by side, for one trial or for each of many."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.analysis.each.fits import Fits
from jaxblock.analysis.fit import Fit
from jaxblock.analysis.random.effects import RandomEffects
from jaxblock.analysis.random.heritability import predicted_levels
from jaxblock.analysis.variances.likelihood_ratio import parameter_count, require_comparable
from jaxblock.errors import JaxblockError, listing, marked, warn


def compare(fits: Mapping[str, Fit | Fits] | Sequence[Fit | Fits], term: str | None = None) -> pd.DataFrame:
    """A table that compares fits of one response by their likelihoods, and by how precisely they compare treatments.

    Parameters
    ----------
    fits
        By name; or in a list, which is numbered from 1. Results of `fit_each` are compared trial by trial.
    term
        A fixed or random factor, such as "gen", for the mean variance of a difference between its levels.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, with its number of covariance `parameters`, `loglik`, `aic`, `bic`, the `delta_aic` above
        the least, and for a `term` its `mean_variance`. For a random term that is of the prediction errors. After REML,
        all criteria take the first fit's coding of the fixed effects, so that coding decides nothing. For results of
        `fit_each` the table is long, and `best` flags the least `aic` of each trial and trait.

    Raises
    ------
    JaxblockError
        If the fits differ in their method, response or plots, or after REML in their fixed effects.

    Examples
    --------
    >>> import jaxblock as jb
    >>> data = {"block": [0, 0, 1, 1, 2, 2], "y": [1.0, 2, 4, 4, 2, 3]}
    >>> table = jb.compare({"none": jb.fit("y ~ 1", data), "blocks": jb.fit("y ~ (1|block)", data)})
    >>> table["parameters"].tolist()
    [1, 2]
    """
    named: dict[Any, Any]
    if isinstance(fits, Mapping):
        named = dict(fits)
    else:
        named = dict(enumerate(fits, 1)) if isinstance(fits, Sequence) else {}
    single = {name: each for name, each in named.items() if isinstance(each, Fit)}
    sets = {name: each for name, each in named.items() if isinstance(each, Fits)}
    if not named or len(named) not in (len(single), len(sets)):
        raise JaxblockError(
            'compare needs results of jb.fit, or of jb.fit_each, as in {"blocks": first, "spatial": second}.'
        )
    return compared(single, term) if single else _of_each_trial(sets, term)


def require_same_trials(sets: Mapping[Any, Fits]) -> None:
    if len({frozenset(each._by_key) for each in sets.values()}) > 1:
        raise JaxblockError("The sets of fits differ in their trials or traits. Give each the same responses and by.")


def _of_each_trial(sets: Mapping[Any, Fits], term: str | None) -> pd.DataFrame:
    first = next(iter(sets.values()))
    parts = {}
    require_same_trials(sets)
    for key, entry in first._by_key.items():
        fitted = {name: each[key] for name, each in sets.items() if key in each}
        if len(fitted) < len(sets):
            warn(f"{key!r} has no fit by {listing([name for name in sets if name not in fitted])}.")
        try:
            table = compared(fitted, term).reset_index() if fitted else None
        except JaxblockError as error:
            raise JaxblockError(f"In {key!r}: {marked(error)}") from None
        if table is not None:
            criterion = table["aic"].where(table["converged"])
            parts[entry] = table.assign(best=(criterion == criterion.min()) & ~criterion.duplicated())
    return first._led(parts)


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
