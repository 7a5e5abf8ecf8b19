"""Describing a study in JSON, so that a checkpoint can tell whether it is of the same one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.likelihood.simulation import Sampler
from jaxblock.runtime.fingerprints import fingerprint
from jaxblock.studies import formulas
from jaxblock.studies.estimators import Method
from jaxblock.studies.measures import Replicate
from jaxblock.studies.plan import Layout
from jaxblock.studies.replicate import Statistic


def described_models(books: list[Any], chosen: tuple[Method, ...], models: dict[str, Any]) -> dict[str, Any]:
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


def described_distributions(book: Layout, drawn: dict[str, str | Sampler]) -> dict[str, str]:
    def traced(sampler: Sampler, shape: tuple[int, ...]) -> str:
        return fingerprint("A distribution", lambda key: sampler(key, shape), jax.random.key(0), shape)

    described = {}
    for term, each in drawn.items():
        described[term] = traced(each, book.draw_shapes[term]) if callable(each) else str(each)
    return described


def described_statistics(functions: dict[str, Statistic], book: Layout) -> list[str]:
    def shaped(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, jnp.result_type(float))

    n = len(book.treatment)
    v = len(book.treatments)
    variances = dict.fromkeys(book.variance_names, shaped())
    effects = shaped(v)
    covariance = shaped(v, v)
    number = shaped()
    example = Replicate(shaped(n), variances, variances, effects, effects, covariance, number, number, number)
    return [fingerprint(f"The statistic {name!r}", each, example, ()) for name, each in functions.items()]
