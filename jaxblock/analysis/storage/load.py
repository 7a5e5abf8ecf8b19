"""`load`: a saved fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxblock.analysis.fit import Fit
from jaxblock.analysis.fitting import Estimation
from jaxblock.analysis.storage import saved_fit, values
from jaxblock.analysis.storage.archive import damaged, read_archive
from jaxblock.argument_types import FilePath
from jaxblock.core.covariance.user import Structure
from jaxblock.core.families.user import Family
from jaxblock.core.likelihood.running import Host
from jaxblock.errors import JaxblockError, collecting, listing
from jaxblock.model.formulas.functions import FUNCTIONS
from jaxblock.model.formulas.parsing import functions_called
from jaxblock.model.predictors.formulas import FURTHER
from jaxblock.model.specification import specify
from jaxblock.runtime.placement import Devices, place

_READ_BY_THE_PARSER = ("cbind", "spl", "spl2d", "overlay", "ide", "c", "abs", "round", "min", "max")


def load(
    path: FilePath,
    *,
    structures: Mapping[str, Structure | Family] | None = None,
    trust: bool = False,
    device: Devices | None = None,
) -> Fit:
    """A fit that `Fit.save` wrote, in this release or an earlier one. It is not fitted again.

    Parameters
    ----------
    path
        The file.
    structures
        A file holds no code. So give each `Structure` of the model by its term or "residual", and any "family".
    trust
        Lets the formula call other functions than those of the manual. A formula can evaluate Python, so pass this
        only for a file of your own.
    device
        As for `fit`.

    Returns
    -------
    Fit
        With all its tables and methods.

    Raises
    ------
    JaxblockError
        If the file is no saved fit, is damaged, or is of a later format.

    Examples
    --------
    >>> import jaxblock as jb
    >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
    >>> jb.fit("y ~ gen + (1 | block)", trial).save("trial.jbfit")
    >>> jb.load("trial.jbfit").variances.round(3).to_dict()
    {'block': 3.284, 'residual': 0.134}
    """
    content = read_archive(path)
    try:
        for formula in () if trust else _evaluated_parts(content["formula"], content["options"]):
            _refuse_other_functions(formula)
        options = saved_fit.model_options_of(content, structures or {})
        with collecting():  # the fit gave its warnings when it was made
            specification = specify(content["formula"], values.table_of(content["table"]), **options)
            settings: dict[str, Any] = {"solver": "auto", "start": None, "max_iterations": None, "algebra": None}
            search = Estimation(**content["estimation"], **settings, host=Host(place(device, content["precision"])))
            likelihood = search.likelihood_of(specification)
            if content["algebra"] == "general" != likelihood.model.plan.name(likelihood.model):
                likelihood = search.likelihood_of(specification, factorises_v=True)  # for a tiny residual variance
        return Fit(saved_fit.analysis_of(content, likelihood))
    except (KeyError, TypeError, IndexError) as error:
        raise damaged(path, f"it lacks a field, or has a wrong one ({error})") from None


def _evaluated_parts(formula: str, options: Mapping[str, Any]) -> list[str]:
    """The expression of a curve is never evaluated."""
    of_curve = options["nonlinear"] or {}
    further = [options[name] for name in FURTHER if options[name] is not None]
    return [formula.partition("~")[0] if of_curve else formula, *of_curve.values(), *further]


def _refuse_other_functions(formula: str) -> None:
    def is_arithmetic(name: str) -> bool:
        is_of_numpy = name.startswith("np.") and (
            isinstance(getattr(np, name[3:], None), np.ufunc) or name == "np.where"
        )
        return is_of_numpy or name in FUNCTIONS or name in _READ_BY_THE_PARSER or name.startswith("contr.")

    if others := sorted(name for name in functions_called(formula) if not is_arithmetic(name)):
        raise JaxblockError(f"The saved formula calls {listing(others)}. If the file is your own, pass ⟦trust=True⟧.")
