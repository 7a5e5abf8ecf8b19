"""The covariance model V(θ) = Σ Zₚ Gₚ(θ) Zₚ' + R(θ), and the names and order of its parameters."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxblock.core.covariance.autoregressive import Autoregressive
from jaxblock.core.covariance.kronecker import Kronecker
from jaxblock.core.covariance.residuals import Residual
from jaxblock.core.covariance.structure import POWERS, BaseStructure, Parameter, Reported
from jaxblock.core.covariance.terms import Term, TermValues
from jaxblock.core.linalg.arrays import Params, PerPlot, Scalar, Vector, namespace, pieces, pytree
from jaxblock.core.linalg.effects import Effect
from jaxblock.runtime.sizes import standard_count


@pytree
class Covariance:
    terms: tuple[Term, ...]
    residual: Residual

    @property
    def effects(self) -> tuple[Effect, ...]:
        return tuple(term.effect for term in self.terms)

    @functools.cached_property
    def parameters(self) -> dict[str, Parameter]:
        """Each term's parameters in turn, then the residual's."""
        return {name: each for term in self.terms for name, each in term.parameters.items()} | self.residual.parameters

    @property
    def of_terms(self) -> np.ndarray:
        """For each parameter, whether it belongs to a random term."""
        count = len(self.parameters)
        return np.arange(count) < count - len(self.residual.parameters)

    @property
    def is_error_variance(self) -> np.ndarray:
        """For each parameter, whether it is the residual variance of some section."""
        flags = [model.is_error_variance for model in self.residual.models]
        return np.concatenate([np.zeros(self.of_terms.sum(), bool), *flags])

    @property
    def components_only(self) -> bool:
        """One variance for each term and one for the residual: the model of Patterson and Thompson's section 10."""
        return self.residual.homogeneous and all(term.is_component for term in self.terms)

    @property
    def structures(self) -> list[BaseStructure]:
        of_residual = [factor for model in self.residual.models for factor in model.structure.factors]
        return [*(each for term in self.terms for each in term.structures), *of_residual]

    @property
    def linear(self) -> bool:
        return not self.residual.correlated and all(each.linear for each in self.structures)

    @property
    def equivariant(self) -> bool:
        """Whether scaling the response only scales the parameters. A user's own structure need not."""
        return all(each.equivariant for each in self.structures)

    @property
    def can_be_singular(self) -> bool:
        return any(each.can_be_singular for each in self.structures)

    def onto_boundary(self, params: Params, negligible: Params) -> tuple[Params, Params]:
        """See `BaseStructure.onto_boundary`."""
        *of_terms, (last, last_limits) = zip(self.split(params), self.split(negligible), strict=True)
        values, flags = [], []
        for term, (own, limits) in zip(self.terms, of_terms, strict=True):
            for structure, *parts in zip((term.within, term.between), term.split(own), term.split(limits), strict=True):
                if structure is not None:
                    moved, has_no_effect = structure.onto_boundary(*parts)
                    values.append(moved)
                    flags.append(has_no_effect)
        parts_of_residual = zip(self.residual.split(last), self.residual.split(last_limits), strict=True)
        flags += [
            model.singular_flags(*each) for model, each in zip(self.residual.models, parts_of_residual, strict=True)
        ]
        xp = namespace(params, negligible)
        return xp.concatenate([*values, last]), xp.concatenate(flags)

    @property
    def long_range_starts(self) -> np.ndarray:
        """Other starts (m, parameters), with NaN for the usual value: long ranges on all axes, then on each alone.

        They matter when a nugget or the residual can take the short-range variation that the structure then leaves.
        """
        axes = self._ranges_by_axis
        on_all_axes = {name: value for axis in axes for name, value in axis.items()}
        together = [on_all_axes] if axes else []
        return self._as_starts(together + (axes if len(axes) > 1 else []))

    @property
    def alternating_starts(self) -> np.ndarray:
        """More of them: a strong negative correlation along each axis that can have one, and none along the others."""
        signed = [axis for axis in self._ranges_by_axis if all(self.parameters[name].lower < 0 for name in axis)]
        uncorrelated = {name: 0.0 for axis in signed for name in axis}
        return self._as_starts([uncorrelated | dict.fromkeys(axis, -0.9) for axis in signed])

    def _as_starts(self, choices: list[dict[str, float]]) -> np.ndarray:
        names = list(self.parameters)
        rows = [[each.get(name, np.nan) for name in names] for each in choices]
        return np.array(rows).reshape(len(choices), len(names))

    @property
    def _ranges_by_axis(self) -> list[dict[str, float]]:
        axes: dict[tuple[str, str], dict[str, float]] = {}
        for term in self.terms:
            for structure in term.structures:
                for name, value in structure.long_range.items():
                    axes[term.name, name] = {structure.name(term.prefix, name): value}
        for model in self.residual.models:
            for name, value in model.structure.long_range.items() if model.nugget else ():
                own = [each for each in model.parameters if each == name or each.startswith(f"{name}[")]
                axes["residual", name] = axes.get(("residual", name), {}) | dict.fromkeys(own, value)
        return list(axes.values())

    def units(self, scale: Scalar) -> Params:
        """What each parameter is multiplied by when the variance of the response is multiplied by `scale`."""
        xp = namespace(scale)
        powers = [POWERS[parameter.kind] for parameter in self.parameters.values()]
        if all(power == 1 for power in powers):
            return scale * xp.ones(len(powers), scale.dtype)
        return scale ** xp.asarray(powers, scale.dtype)

    def split(self, params: Params) -> list[Vector]:
        """The parameters of each term, then those of the residual."""
        return pieces(params, [*(len(term.parameters) for term in self.terms), len(self.residual.parameters)])

    def term_values(self, params: Params) -> tuple[TermValues, ...]:
        return tuple(term.values(part) for term, part in zip(self.terms, self.split(params), strict=False))

    def random_times(self, values: Sequence[TermValues], vector: PerPlot) -> PerPlot | int:
        """Σ Z G Z' v."""
        pairs = zip(self.terms, values, strict=True)
        return sum(term.effect.times(term.times(each, term.effect.totals(vector))) for term, each in pairs)

    def without_plots(self) -> "Covariance":
        """Only what `report` needs, which is alike for trials of any size."""
        nowhere = Effect(np.zeros(0, np.int32), None, 0)
        terms = [replace(term, effect=nowhere, level_rows=None) for term in self.terms]
        terms = [
            term if term.between is None or term.between.parameters else replace(term, between=None) for term in terms
        ]
        models = (replace(each, positions=(), sections=None, blocks=None) for each in self.residual.models)
        return Covariance(tuple(terms), Residual(tuple(models)))

    def with_standard_axes(self) -> "Covariance":
        """With room on each axis of the residual, so that fields of other sizes share a compiled program."""

        def longer(axis: BaseStructure) -> BaseStructure:
            return replace(axis, size=standard_count(axis.size)) if isinstance(axis, Autoregressive) else axis

        models = (
            replace(each, structure=Kronecker(tuple(map(longer, each.structure.axes)))) for each in self.residual.models
        )
        return replace(self, residual=Residual(tuple(models)))

    def with_dense_kinships(self) -> "Covariance":
        return replace(self, terms=tuple(term.with_dense_kinship() for term in self.terms))

    def on_whole_grids(self, shapes: Sequence[tuple[int, ...] | None]) -> "Covariance":
        terms = (term.on_whole_grid(shape) for term, shape in zip(self.terms, shapes, strict=True))
        return replace(self, terms=tuple(terms))

    def report(self, params: Params) -> Iterator[Reported]:
        *parts, last = self.split(params)
        for term, part in zip(self.terms, parts, strict=True):
            yield from term.report(part)
        yield from self.residual.report(last)

    @property
    def reported_names(self) -> list[str]:
        """For each parameter, the name of the quantity that users see in its place."""
        starts = np.array([each.start for each in self.parameters.values()])
        return [each.name for each in self.report(starts)]

    def rebased(self, standardised: bool) -> "Covariance":
        """With the parameters of correlated slopes in the well-conditioned basis of the search, or in the user's."""
        terms = [
            term if term.within is None else replace(term, within=term.within.rebased(standardised))
            for term in self.terms
        ]
        return replace(self, terms=tuple(terms))

    def from_user(self, params: Params) -> Params:
        """The parameters of this model, given those of `rebased(standardised=False)`."""
        standardised = any(getattr(term.within, "standardised", False) for term in self.terms)
        return self.rebased(standardised=False).converted(params, standardised)

    def converted(self, params: Params, standardised: bool) -> Params:
        """These parameters as those of `rebased(standardised)`."""
        if all(term.to_user is None for term in self.terms):
            return params
        *parts, last = self.split(params)
        converted = []
        for term, part in zip(self.terms, parts, strict=True):
            within, between = term.split(part)
            converted += [within if term.within is None else term.within.converted(within, standardised), between]
        return namespace(self, params).concatenate([*converted, last])
