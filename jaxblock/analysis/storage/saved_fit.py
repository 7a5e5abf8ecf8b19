"""What a saved fit holds: the table, the model as it was written, and the estimates by their public names."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.storage import values
from jaxblock.core.covariance.user import Structure
from jaxblock.core.families.user import Family
from jaxblock.core.solvers.estimate import Estimate
from jaxblock.errors import JaxblockError
from jaxblock.model.options import OPTIONS

_OWN_FORM = ("weights", "covariance", "kinship", "pedigree")  # the other options are JSON as they stand
_STRUCTURE = {"structure": None}  # stands for a function of the user's
_FLAGS = ("at_bound", "singular")


def content_of(analysis: Analysis) -> dict[str, Any]:
    specification, estimate, search = analysis.specification, analysis.estimate, analysis.likelihood.options
    table, given = specification.wide or (specification.frame, specification.options)
    options = {name: given[name] for name in OPTIONS if name not in _OWN_FORM}
    options["hold"] = None if given["hold"] is None else {name: float(each) for name, each in given["hold"].items()}
    options["weights"] = (
        given["weights"] if isinstance(given["weights"], str | None) else np.asarray(given["weights"], float)
    )
    related = [each for each in specification.written if each.relatives is not None]
    distinct = list(dict.fromkeys(each.relatives for each in related if each.relatives))
    covariance = analysis.model.covariance
    return {
        "formula": specification.formula.text,
        "table": values.stored_table(table),
        "options": {
            name: _STRUCTURE if isinstance(each, Structure | Family) else each for name, each in options.items()
        },
        "curve_start": _curve_start(analysis),
        "covariance": [
            [key, _STRUCTURE if isinstance(each, Structure) else each]
            for key, each in (given["covariance"] or {}).items()
        ],
        "relatives": [values.stored_relatives(each) for each in distinct],
        "relatives_of": {each.part.key: distinct.index(each.relatives) for each in related if each.relatives},
        "estimation": {"method": analysis.method, "negative": search.negative, "quadrature": search.quadrature},
        "algebra": analysis.model.plan.name(analysis.model),
        "precision": analysis.likelihood.placement.dtype.name,
        "parameter_names": list(covariance.parameters),
        "params": analysis.user_params,
        "coefficients": None
        if estimate.coefficients is None
        else analysis.model.fixed.coefficients(np.asarray(estimate.coefficients)),
        **{name: np.asarray(getattr(estimate, name)) for name in _FLAGS},
        "barrier": float(estimate.barrier),
        "loglik": analysis.loglik,
        "lead": estimate.lead,
        "status": int(estimate.status),
        "iterations": analysis.iterations,
        "history": _in_basis(analysis, analysis.history, to_user=True),
    }


def _curve_start(analysis: Analysis) -> dict[str, float] | None:
    observations, curve = analysis.model.observations, analysis.model.predictors.curve
    if observations is None or observations.curve_start is None or curve is None:
        return None
    return dict(zip(curve.parameters, observations.curve_start, strict=True))


def model_options_of(content: dict[str, Any], structures: Mapping[Any, Structure | Family]) -> dict[str, Any]:
    def restored(name: Any, stored: Any) -> Any:
        if not isinstance(stored, dict) or stored != _STRUCTURE:
            return stored
        if name not in structures:
            raise JaxblockError(
                f"The fit has a function of yours, and a file holds no code. Pass ⟦structures={{{name!r}: ...}}⟧."
            )
        return structures[name]

    relatives = [values.relatives_of(each) for each in content["relatives"]]
    keys = (tuple(key) if isinstance(key, list) else key for key, _ in content["covariance"])
    covariance = {key: restored(key, stored) for key, (_, stored) in zip(keys, content["covariance"], strict=True)}
    kinship = {term: relatives[index] for term, index in content["relatives_of"].items()}
    options = {name: restored(name, stored) for name, stored in content["options"].items()}
    return options | {
        "covariance": covariance or None,
        "kinship": kinship or None,
        "curve_start": content["curve_start"],
    }


def analysis_of(content: dict[str, Any], likelihood: Any) -> Analysis:
    """At the stored estimates. Nothing is fitted again."""
    model = likelihood.model
    if list(model.covariance.parameters) != content["parameter_names"]:
        raise JaxblockError(
            "The saved estimates are not those of this model's parameters. Pass the same ⟦structures=⟧."
        )
    coefficients = content["coefficients"]
    estimate = Estimate(
        params=np.asarray(model.covariance.from_user(content["params"])),
        loglik=np.array(content["loglik"]),
        status=np.array(content["status"]),
        iterations=np.array(content["iterations"]),
        barrier=np.array(content["barrier"]),
        cut_short=np.array(False),
        lead=content["lead"],
        coefficients=None if coefficients is None else model.fixed.working(coefficients),
        **{name: content[name] for name in _FLAGS},
    )
    analysis = Analysis(likelihood, content["estimation"]["method"], estimate, content["loglik"], content["history"])
    return replace(analysis, steps=_in_basis(analysis, content["history"], to_user=False))


def _in_basis(analysis: Analysis, history: np.ndarray, to_user: bool) -> np.ndarray:
    """Its rows end with the log-likelihood."""
    covariance = analysis.model.covariance
    convert = (lambda params: covariance.converted(params, standardised=False)) if to_user else covariance.from_user
    return np.array([np.append(convert(row[:-1]), row[-1]) for row in history])
