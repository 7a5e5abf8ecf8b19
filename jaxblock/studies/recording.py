"""The last stage of a study: the user's statistics of each replicate, and the moments of a group of replicates."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp

from jaxblock.core.linalg.arrays import STATIC, Array, Vector, pytree
from jaxblock.studies.estimators import OK
from jaxblock.studies.measures import Replicate
from jaxblock.studies.moments import Column, block_moments
from jaxblock.studies.replicate import Analysed

Statistic = Callable[[Replicate], Array]


@pytree
class Measurements:
    moments: Array  # (groups, 3, columns, sets)
    kept: Array | None  # (replicates, estimators, sets, fields)
    columns: tuple[Column, ...] = field(metadata=STATIC)


@dataclass(frozen=True)
class Recording:
    statistics: tuple[tuple[str, Statistic], ...]
    fingerprint: str  # of the statistics, so that one whose constants have changed is compiled again
    keep: bool
    estimators: tuple[str, ...]
    terms: tuple[str, ...]
    plots: int  # that a statistic is given, which leaves out any padding
    treatments: int

    def __call__(self, _: None, analysed: Analysed, is_real: Vector) -> Measurements:
        values, kept = analysed.values, None
        if analysed.replicates is not None:
            of_all = functools.reduce(lambda function, _: jax.vmap(function), analysed.outcomes.shape, self._fields)
            outcomes = analysed.outcomes[..., None]
            fields = jnp.where(outcomes == OK, of_all(analysed.replicates), jnp.nan)
            for index, (name, _statistic) in enumerate(self.statistics):
                places = [analysed.columns.index((estimator, name, "")) for estimator in self.estimators]
                values = jnp.asarray(values).at[:, places].set(fields[..., index])
            kept = jnp.concatenate([outcomes.astype(fields.dtype), fields], -1) if self.keep else None
        moments = block_moments(jnp.where(is_real[:, None, None], values, jnp.nan))
        return Measurements(moments[None], kept, analysed.columns)

    def _fields(self, padded: Replicate) -> Vector:
        """The user's statistics, and if replicates are kept the rest of a row, in the order that `results` names."""
        own = slice(self.treatments)
        replicate = padded._replace(
            y=padded.y[: self.plots],
            effects=padded.effects[own],
            true_effects=padded.true_effects[own],
            covariance=padded.covariance[own, own],
        )
        values = jnp.array([statistic(replicate) for _, statistic in self.statistics], replicate.y.dtype)
        if not self.keep:
            return values
        variances = [replicate.variances[term] for term in self.terms]
        test = [replicate.F, replicate.df, replicate.p_value]
        return jnp.concatenate([values, jnp.array([*variances, *test]), replicate.effects])
