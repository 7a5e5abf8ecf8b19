"""`compare`: fits of one response, side by side."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, marked
from jaxblock.results.fit import Fit
from jaxblock.results.heritability import predicted_levels
from jaxblock.results.likelihood_ratio import parameter_count, require_comparable
from jaxblock.results.random_effects import RandomEffects


def compare(fits: Mapping[str, Fit] | Sequence[Fit], term: str | None = None) -> pd.DataFrame:
    """A table that compares fits of one response by their likelihoods, and by how precisely they compare treatments.

    Parameters
    ----------
    fits
        By name; or in a list, which is numbered from 1.
    term
        A fixed or random factor, such as "gen", for the mean variance of a difference between its levels.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, with its number of covariance `parameters`, `loglik`, `aic`, `bic`, the `delta_aic` above
        the least, and for a `term` its `mean_variance`. For a random term that is of the prediction errors. After REML,
        all criteria take the first fit's coding of the fixed effects, so that coding decides nothing.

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
    named = dict(fits) if isinstance(fits, Mapping) else dict(enumerate(fits, 1)) if isinstance(fits, Sequence) else {}
    if not named or not all(isinstance(fit, Fit) for fit in named.values()):
        raise JaxblockError('compare needs results of jb.fit, as in {"blocks": first, "spatial": second}.')
    (first_name, first), rows = next(iter(named.items())), []
    coding = 0.0 if first.method == "ml" else first.reml_criterion + 2 * first.loglik
    for name, fit in named.items():
        try:
            require_comparable(first._analysis, fit._analysis)
        except JaxblockError as error:
            raise JaxblockError(f"The fits {first_name!r} and {name!r} cannot be compared. {marked(error)}") from None
        criterion, count = coding - 2 * fit.loglik, parameter_count(fit._analysis)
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
