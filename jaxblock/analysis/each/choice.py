"""`choose`: for each trial, the best of several models."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from jaxblock.analysis.comparison import compared, require_same_trials
from jaxblock.analysis.each.entry import Entry
from jaxblock.analysis.each.fits import Fits
from jaxblock.errors import JaxblockError, JaxblockWarning, listing, marked, unknown_name, warn

CRITERIA = ("aic", "bic")


def choose(candidates: Mapping[str, Fits] | Sequence[Fits], criterion: str = "aic") -> Fits:
    """For each trait of each trial, the fit with the least criterion among those that converged.

    Parameters
    ----------
    candidates
        Results of `fit_each`, by name; or in a list, which is numbered from 1. A tie goes to the earlier.
    criterion
        "aic" or "bic".

    Returns
    -------
    Fits
        Its `summary` names each `model`. Its means with `weights=True` go into a second stage.

    Raises
    ------
    JaxblockError
        If the sets differ in their trials or traits, or a trial's likelihoods cannot be compared.

    Examples
    --------
    >>> import jaxblock as jb
    >>> data = {"site": [*"AAAAAABBBBBB"], "block": [0, 0, 1, 1, 2, 2] * 2, "y": [1, 2, 7, 7, 2, 3, 1, 3, 3, 1, 2, 2]}
    >>> models = {"none": "y ~ 1", "blocks": "y ~ (1 | block)"}
    >>> best = jb.choose({name: jb.fit_each(formula, data, by="site") for name, formula in models.items()})
    >>> best.summary["model"].tolist()
    ['blocks', 'none']
    """
    sets = dict(enumerate(candidates, 1)) if isinstance(candidates, Sequence) else candidates
    if not isinstance(sets, Mapping) or not sets or not all(isinstance(each, Fits) for each in sets.values()):
        raise JaxblockError('choose needs results of jb.fit_each, as in {"blocks": first, "spatial": second}.')
    if criterion not in CRITERIA:
        raise unknown_name("criterion", criterion, CRITERIA)
    require_same_trials(sets)
    first = next(iter(sets.values()))
    by_trial = ({name: each._by_key[key] for name, each in sets.items()} for key in first._by_key)
    return Fits(first._by, [_best(entries, criterion) for entries in by_trial])


def _best(entries: Mapping[int | str, Entry], criterion: str) -> Entry:
    first = next(iter(entries.values()))
    fitted = {name: each.fit for name, each in entries.items() if each.fit is not None}
    eligible = {name: fit for name, fit in fitted.items() if fit.converged} or fitted
    if not eligible:
        return first
    try:
        name = compared(eligible, None)[criterion].idxmin()
    except JaxblockError as error:
        raise JaxblockError(f"In {first.key!r}: {marked(error)}") from None
    best = replace(entries[name], choice={"model": name})
    if passed_over := [each for each in entries if each not in eligible]:
        warn(message := f"In {first.key!r}, the choice leaves out {listing(passed_over)}, with no fit that converged.")
        best.warnings = [*best.warnings, JaxblockWarning(message)]
    return best
