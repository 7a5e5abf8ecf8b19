"""`recover`: from the roles of a table's columns to the fit on which the classical report rests."""

from collections.abc import Sequence

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fitted.likelihood import Likelihood
from jaxblock.analysis.fitted.moments import analyse
from jaxblock.analysis.fixed.linear import check_level
from jaxblock.argument_types import Table
from jaxblock.classical import shah_variance
from jaxblock.classical.estimates import regression
from jaxblock.classical.recovery import Recovery
from jaxblock.classical.trial import Blocks, read_trial
from jaxblock.core.likelihood.running import Host
from jaxblock.core.moments import methods
from jaxblock.errors import JaxblockError, unknown_name, warn
from jaxblock.model import planning
from jaxblock.runtime.placement import place_on_host


def recover(
    data: Table,
    response: str = "y",
    treatment: str = "gen",
    block: Blocks = "block",
    replicate: str | None = None,
    method: str = "reml",
    *,
    covariates: str | Sequence[str] = (),
    negative: bool = False,
    ddf: str | None = None,
    level: float = 0.95,
) -> Recovery:
    """The intra-block, inter-block and combined analyses of a block design.

    Parameters
    ----------
    data
        A pandas or polars frame, a dict of columns, or the path of a file that `read_table` reads.
    response
        The name of its column, as with every role. Names are never parsed or evaluated.
    treatment
        Fixed. Treatments, blocks and replicates are labels, even if they are numbers.
    block
        Random. A pair gives rows and columns.
    replicate
        Fixed. Blocks lie within replicates, so their labels may begin again in each.
    method
        Of estimating the variances: any that `jb.fit` takes, or "shah".
    covariates
        Numeric columns, each with one slope. Means are adjusted to their averages.
    negative
        Lets a block variance go below zero.
    ddf
        For the combined analysis. By default "satterthwaite", whose errors are the plain GLS ones of the papers.
    level
        Of the confidence limits and least significant differences.

    Returns
    -------
    Recovery
        A `Recovery`. Print it for the report.

    Raises
    ------
    JaxblockError
        If a column is absent, or the method does not suit the design.

    Examples
    --------
    >>> import jaxblock as jb
    >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
    >>> recovery = jb.recover(trial, response="y", treatment="gen", block="block")
    >>> print(recovery.means.round(2))
         plots   raw  intra  inter  combined
    gen
    A        3  4.33   5.05   0.25      5.03
    B        3  7.33   6.65  10.25      6.67
    C        3  9.33   9.05  10.25      9.06
    """
    known = ("reml", "ml", *methods.METHODS)
    if not isinstance(method, str) or method not in known:
        raise unknown_name("method", method, known)
    check_level(level)
    trial = read_trial(data, treatment, block, replicate, (response, covariates))
    if method == "shah":
        if negative or ddf is not None:
            raise JaxblockError("Shah's ρ* is truncated and has an exact variance. Leave out ⟦negative=⟧ and ⟦ddf=⟧.")
        shah_variance.require_connected(trial)
    specification = trial.specification()
    model = planning.prepared(specification.model, reused=False)
    if regression([trial.treatments, *trial.blocks, *trial.slopes]).df < 1:
        raise JaxblockError(
            "Treatments and blocks leave no degrees of freedom for intra-block error, so there is no intra-block "
            "analysis. ⟦jb.fit‖jaxblock fit⟧ can still give the combined one."
        )
    likelihood = Likelihood.of(specification, model, Host(place_on_host()), method != "ml", negative=negative)
    analysis = Analysis.maximising(likelihood) if method in ("reml", "ml") else analyse(method, likelihood)
    result = Recovery(trial, analysis, analysis.method_of_df("satterthwaite" if ddf is None else ddf), level)
    if not result.fit.converged:
        message = (
            f"The fit did not converge ({analysis.status}). Try another method, or ⟦jb.fit‖jaxblock fit⟧ with ⟦start=⟧."
        )
        warn(message)
    return result
