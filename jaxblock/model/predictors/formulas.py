"""The formula of a model, with those of its further predictors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jaxblock.core.families.family import BaseFamily
from jaxblock.core.families.names import family_named
from jaxblock.core.families.normal import Normal
from jaxblock.core.families.predictors import Predictors
from jaxblock.errors import JaxblockError, listing
from jaxblock.model.formulas.parsing import parse
from jaxblock.model.formulas.terms import Formula
from jaxblock.model.predictors.curve_syntax import read_curve

FURTHER = ("zero", "hurdle", "dispersion")  # the options that each add one predictor, which has that name


def family_of(options: Mapping[str, Any]) -> BaseFamily | None:
    """None for a linear Gaussian model."""
    family = family_named(options.get("family"), options.get("link"))
    if family is None and any(options.get(name) is not None for name in (*FURTHER, "nonlinear")):
        family = Normal("identity")
    if family is not None and options.get("residual") is not None:
        what = "A curve, a link or ⟦dispersion=⟧ leaves" if family.has_precisions else f"A {family.name} response has"
        raise JaxblockError(
            f"{what} no residual to give a structure. Write a term for the plots, such as "
            '(1 | col:row), with ⟦covariance={"col:row": "ar1(col):ar1(row)"}⟧.'
        )
    return family


def parse_model(text: str, options: Mapping[str, Any]) -> Formula:
    """Its random terms and its columns are those of all the predictors."""
    further = {name: options[name] for name in FURTHER if options.get(name) is not None}
    nonlinear, family = options.get("nonlinear"), family_of(options)
    formula = parse(text) if nonlinear is None else _of_curve(text, nonlinear)
    if family is None:
        return formula
    _check(family, further)
    predictors = replace(
        formula.predictors,
        zeros=next(filter(further.__contains__, FURTHER[:2]), None),
        dispersion="dispersion" in further,
    )
    known = (*(predictors.curve.columns if predictors.curve else ()), *family.columns)
    formula = replace(formula, predictors=predictors, known_columns=known)
    columns = [*formula.columns, *known]
    for name, own_text in {**(nonlinear or {}), **further}.items():
        own = _of_predictor(name, own_text)
        random = tuple(replace(part, name=f"{name}:{part.name}", predictor=name) for part in own.random)
        formula = replace(formula, further=(*formula.further, (name, own.fixed)), random=formula.random + random)
        columns += own.columns
    return replace(formula, columns=tuple(dict.fromkeys(columns)))


def _of_curve(text: Any, nonlinear: Any) -> Formula:
    if not (isinstance(nonlinear, Mapping) and nonlinear and all(isinstance(name, str) for name in nonlinear)):
        raise JaxblockError('Give each parameter of the curve its terms, as in ⟦nonlinear={"top": "~ 1"}⟧.')
    if taken := [name for name in nonlinear if name in ("mean", *FURTHER)]:
        raise JaxblockError(f"{listing(taken)} is the name of another predictor. Give the parameter another name.")
    left, tilde, right = str(text).partition("~")
    formula = parse(f"{left}~ 0" if tilde and right.strip() and isinstance(text, str) else text)
    written = read_curve(right.strip(), list(nonlinear))
    return replace(formula, text=text, predictors=Predictors(written.curve), usual_curves=written.usual)


def _of_predictor(name: str, text: Any) -> Formula:
    if not isinstance(text, str) or text.partition("~")[0].strip():
        raise JaxblockError(f'The terms of {name} are {text!r}. Give a formula with no response, such as "~ 1".')
    formula = parse(text)
    if formula.offsets:
        raise JaxblockError(f"Only the mean's predictor takes an offset. Leave it out of the terms of {name}.")
    return formula


def _check(family: BaseFamily, further: Mapping[str, Any]) -> None:
    if "zero" in further and "hurdle" in further:
        raise JaxblockError("A hurdle makes all of the zeros, so there are no extra ones. Give ⟦zero=⟧ or ⟦hurdle=⟧.")
    is_ordinal = family.name == "ordinal"
    if "zero" in further and (is_ordinal or not family.has_zeros):
        raise JaxblockError(
            f"⟦zero=⟧ adds to the zeros of counts, and the family is {family.name}. Give a ⟦family=⟧ of counts; or for "
            "measurements with exact zeros use ⟦hurdle=⟧."
        )
    if "hurdle" in further and (is_ordinal or family.name == "tweedie"):
        raise JaxblockError(f"A {family.name} response has no hurdle here. Leave out ⟦hurdle=⟧, or change ⟦family=⟧.")
    if "dispersion" in further and not family.has_dispersion:
        raise JaxblockError(
            f"The {family.name} family has no dispersion. Leave out ⟦dispersion=⟧, or use one that has, such as "
            '⟦family="negative_binomial"⟧ or "beta_binomial".'
        )
