"""Describing a study in JSON, so that a checkpoint can tell whether it is of the same one."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.user import Structure, UserDefined
from jaxblock.core.families.user import Family, UserFamily
from jaxblock.core.likelihood.simulation import Sampler
from jaxblock.runtime.fingerprints import Fingerprint, fingerprint
from jaxblock.studies import formulas
from jaxblock.studies.estimators import StudyMethod
from jaxblock.studies.measures import Replicate
from jaxblock.studies.plan import Layout
from jaxblock.studies.recording import Statistic
from jaxblock.studies.request import StudyRequest
from jaxblock.studies.storage import INNER_DIGESTS


def definition_of(request: StudyRequest, functions: Mapping[Layout, "OwnFunctions"]) -> dict[str, Any]:
    layouts = request.layouts
    cells = [
        {"layout": each.layout.name, "variances": each.variances, "missing": each.missing} for each in request.cells
    ]
    definition = {
        "layouts": [described_layout(book) for book in layouts],
        "cells": cells,
        "effects": {"labels": request.effect_labels, "values": [own.effects.tolist() for own in layouts.values()]},
        "contrasts": [{name: each.tolist() for name, each in own.contrasts.items()} for own in layouts.values()],
        "statistics": {
            "names": list(request.statistics),
            "digests": [[each.outer for each in functions[book].statistics.values()] for book in layouts],
        },
        "distribution": [described_distributions(own.distributions, functions[book]) for book, own in layouts.items()],
        "estimators": [each.name for each in request.estimators],
        "baseline": request.baseline.name,
        "replicates": request.replicates,
        "seed": request.seed,
        "alpha": request.alpha,
        "keep": request.keep,
        "precision": request.placement.dtype.name,
    }
    if request.fraction is not None:
        definition["fraction"] = request.fraction
    if request.models:
        with request.placement.scope():
            definition |= described_models(list(layouts), request.estimators, request.models)
    if inner := inner_digests(list(functions.values()), request.models):
        definition[INNER_DIGESTS] = inner
    return definition


def described_models(books: list[Any], chosen: tuple[StudyMethod, ...], models: dict[str, Any]) -> dict[str, Any]:
    starts = [(book.truth.model.covariance, book.truth.model.covariance.parameters.values()) for book in books]
    reported = []
    for model, parameters in starts:
        reported.extend(model.report(np.array([each.start for each in parameters])))
    return {
        "models": {
            "digests": [formulas.described(book, models) for book in books],
            "methods": [list(each) for each in chosen],
        },
        "not_variances": list(dict.fromkeys(each.name for each in reported if not each.is_variance)),
    }


def described_layout(book: Layout) -> dict[str, Any]:
    codes = {"treatment": book.treatment, "replicate": book.replicate, **book.blocks}
    labels: dict[str, Any] = {
        "name": book.name,
        "treatments": [str(each) for each in book.treatments],
        "terms": list(book.blocks),
    }
    if isinstance(book, formulas.ModelLayout):
        labels["parameters"] = list(book.variance_names)
    return labels | {"codes": {role: each.tolist() for role, each in codes.items()}}


class OwnFunctions(NamedTuple):
    """The fingerprints of the user's functions, as one layout calls them."""

    statistics: dict[str, Fingerprint]
    samplers: dict[str, Fingerprint]  # by term


def own_functions(book: Layout, statistics: dict[str, Statistic], drawn: dict[str, str | Sampler]) -> OwnFunctions:
    def of_sampler(sampler: Sampler, shape: tuple[int, ...]) -> Fingerprint:
        return fingerprint("A distribution", lambda key: sampler(key, shape), jax.random.key(0), shape)

    samplers = {term: of_sampler(each, book.draw_shapes[term]) for term, each in drawn.items() if callable(each)}
    return OwnFunctions(_of_statistics(statistics, book), samplers)


def described_distributions(drawn: dict[str, str | Sampler], own: OwnFunctions) -> dict[str, str]:
    return {term: own.samplers[term].outer if callable(each) else str(each) for term, each in drawn.items()}


def inner_digests(of_layouts: list[OwnFunctions], models: dict[str, Any]) -> dict[str, list[str]]:
    """See `Fingerprint`. A function that has none is left out."""
    named = []
    for own in of_layouts:
        named += [(f"the statistic {name!r}", each) for name, each in own.statistics.items()]
        named += [(f"the distribution of {term}", each) for term, each in own.samplers.items()]
    for model in models.values():
        given = {"residual": model.get("residual"), **(model.get("covariance") or {})}
        structures = {term: each for term, each in given.items() if isinstance(each, Structure)}
        named += [(f"the structure of {term}", UserDefined.of(each).fingerprint) for term, each in structures.items()]
        if isinstance(family := model.get("family"), Family):
            named += [("the family", each) for each in UserFamily.of(family).fingerprints]
    found: dict[str, list[str]] = {}
    for name, each in named:
        if each.inner:
            found.setdefault(name, []).append(each.inner)
    return found


def _of_statistics(functions: dict[str, Statistic], book: Layout) -> dict[str, Fingerprint]:
    def shaped(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, jnp.result_type(float))

    n = len(book.treatment)
    v = len(book.treatments)
    variances = dict.fromkeys(book.variance_names, shaped())
    effects = shaped(v)
    covariance = shaped(v, v)
    number = shaped()
    example = Replicate(shaped(n), variances, variances, effects, effects, covariance, number, number, number)
    return {name: fingerprint(f"The statistic {name!r}", each, example, ()) for name, each in functions.items()}
