"""A model at standard sizes, so that many layouts share one compiled program.

A smaller layout is a larger one with plots that are absent and levels that have no plots. Its likelihood is the same.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxblock.core.linalg.arrays import Array, pad_to
from jaxblock.core.linalg.effects import Effect, spans
from jaxblock.core.systems.model import Fixed, MixedModel
from jaxblock.core.systems.spectral.decomposition import ContrastMatrix, Spectral
from jaxblock.core.systems.spectral.density import Canonical, ContrastDensity, Full
from jaxblock.core.systems.unindexed import Unindexed
from jaxblock.runtime.sizes import next_multiple, next_power, standard_levels, standard_plots

PASSES_OF_A_FAMILY = 10  # about how many times the work of a Gaussian fit its search takes
MOST_GENERALISED_LEVELS = 64  # with more, the plan that the host makes for the exact layout is much quicker


class Sizes(NamedTuple):
    plots: int
    coefficients: int
    fixed: tuple[int, ...]  # the levels of each effect
    random: tuple[int, ...]
    contrasts: int  # of the design's decomposition, if it has one

    @classmethod
    def of(cls, model: MixedModel) -> "Sizes":
        fixed, random = ([each.levels for each in part.effects] for part in (model.fixed, model.covariance))
        contrasts = len(model.cache.loadings) if isinstance(model.cache, Spectral) else 0
        return cls(len(model.present), len(model.fixed.order), tuple(fixed), tuple(random), contrasts)

    @classmethod
    def standard(cls, model: MixedModel) -> "Sizes":
        # The covariates are one effect with one level, and stay so.
        fixed = [standard_levels(each.levels) if each.values is None else 1 for each in model.fixed.effects]
        random = [standard_levels(each.levels) for each in model.covariance.effects]
        columns = sum(levels * each.width for levels, each in zip(fixed, model.fixed.effects, strict=True))
        coefficients = max(columns, standard_levels(len(model.fixed.order)))
        contrasts = max(sum(random), standard_levels(cls.of(model).contrasts))
        return cls(standard_plots(len(model.present)), coefficients, tuple(fixed), tuple(random), contrasts)

    def work(self, model: MixedModel) -> int:
        """About how many array elements one fit of the model takes at these sizes."""
        if isinstance(model.cache, Spectral):
            is_dense = isinstance(model.cache.blocks, Full)
            return self.plots + (self.contrasts**3 // 8 if is_dense else self.contrasts)
        # Each fit reduces a design of its own.
        absorbed, *others = self.fixed
        columns = sum(others) + sum(self.random)
        reducing = columns * (absorbed + columns * (2 + len(self.random))) + 4 * self.plots
        if model.family is not None:
            return PASSES_OF_A_FAMILY * reducing * model.predictors.rows
        return reducing + (sum(self.random) ** 3 // 8 if len(self.random) > 1 else 0)


def can_be_padded(model: MixedModel) -> bool:
    """One design, whose random terms are plain factors and whose plots are otherwise independent and alike."""
    covariance = model.covariance
    if model.present.ndim != 1 or not all(term.is_plain_factor for term in covariance.terms):
        return False
    if model.family is not None:
        is_small = sum(each.size for each in covariance.effects) <= MOST_GENERALISED_LEVELS
        return is_small and model.plan.name(model) == "bordered"
    is_spectral = isinstance(model.plan, Unindexed) and model.plan.algebra is None
    return is_spectral and covariance.components_only and not jax.tree.leaves(covariance.residual)


def padded(model: MixedModel, sizes: Sizes) -> MixedModel:
    """On the host. The plots and the user's coefficients keep their places, and the padding follows them."""

    def per_plot(values: Array | None, fill: int = 0) -> np.ndarray | None:
        return None if values is None else pad_to(values, (sizes.plots,), fill)

    pairs = zip(model.covariance.terms, sizes.random, strict=True)
    rows = sizes.plots * model.predictors.rows
    terms = tuple(replace(term, effect=_effect(term.effect, rows, levels)) for term, levels in pairs)
    larger = MixedModel(
        _fixed(model.fixed, sizes._replace(plots=rows)),
        replace(model.covariance, terms=terms),
        pad_to(model.present, (sizes.plots,)),
        per_plot(model.weights),
        model.held,
        Unindexed(),
        offset=per_plot(model.offset),
    )
    if model.observations is not None:
        trials = pad_to(model.observations.trials, (sizes.plots,), 1)
        columns = model.observations.columns
        columns = None if columns is None else pad_to(columns, (sizes.plots, columns.shape[1]))
        return replace(larger, observations=replace(model.observations, trials=trials, columns=columns))
    return larger if model.cache is None else replace(larger, cache=_spectral(model.cache, larger, sizes))


def for_common_draws(model: MixedModel) -> MixedModel:
    """Without its fixed effects, and such that the draws for a longer table begin with those for a shorter one.

    Levels are numbered as they first appear. With independent levels and plots the sizes are coarse, so that one
    program draws for many trials.
    """
    covariance = model.covariance
    if jax.tree.leaves(covariance.residual):
        return model
    if any(term.between is not None or term.effect.also is not None for term in covariance.terms):
        return replace(model.without_fixed(), plan=Unindexed())
    plots = max(next_power(len(model.present), base=2), 256)
    effects = [replace(each, codes=_by_first_appearance(each.codes)) for each in covariance.effects]
    terms = tuple(replace(term, effect=each) for term, each in zip(covariance.terms, effects, strict=True))
    plain = replace(model.without_fixed(), covariance=replace(covariance, terms=terms))
    return padded(plain, Sizes(plots, 0, (1,), (plots,) * len(terms), 0))


def _by_first_appearance(codes: Array) -> np.ndarray:
    _, firsts, places = np.unique(codes, return_index=True, return_inverse=True)
    ranks = np.where(codes[firsts] < 0, len(codes), firsts).argsort().argsort()
    return np.where(codes < 0, -1, ranks[places]).astype(np.int32)


def with_columns_of(matrix: Array, effects: tuple[Effect, ...], larger: tuple[Effect, ...]) -> np.ndarray:
    """A matrix with a column for each column of `effects`, given zeros for the further levels of the `larger` ones."""
    result = np.zeros((*matrix.shape[:-1], sum(each.size for each in larger)), matrix.dtype)
    result[..., _places(effects, larger)] = matrix
    return result


def _places(effects: tuple[Effect, ...], larger: tuple[Effect, ...]) -> np.ndarray:
    places = (span.start + np.arange(each.size) for each, span in zip(effects, spans(larger), strict=True))
    return np.concatenate([np.zeros(0, int), *places])


def _effect(effect: Effect, plots: int, levels: int) -> Effect:
    values = None if effect.values is None else pad_to(effect.values, (plots, effect.width))
    return Effect(pad_to(effect.codes, (plots,), -1), values, levels)


def _fixed(fixed: Fixed, sizes: Sizes) -> Fixed:
    effects = tuple(_effect(each, sizes.plots, levels) for each, levels in zip(fixed.effects, sizes.fixed, strict=True))
    order = np.where(fixed.order < 0, -1, _places(fixed.effects, effects)[fixed.order]).astype(np.int32)
    recoding = with_columns_of(fixed.recoding.T, fixed.effects, effects).T
    return Fixed(effects, recoding, pad_to(order, (sizes.coefficients,), -1))


def _spectral(spectral: Spectral, model: MixedModel, sizes: Sizes) -> Spectral:
    """The decomposition of the padded `model`, from that of the exact one."""
    own, random = tuple(spectral.random), model.covariance.effects
    levels = sum(each.size for each in random)
    order = spectral.blocks.padding.shape[-1] if isinstance(spectral.blocks, Canonical) else 1
    contrasts = next_multiple(sizes.contrasts, order)

    def of_contrasts(matrix: Array) -> np.ndarray:
        return pad_to(with_columns_of(matrix, own, random), (contrasts, levels))

    bias = with_columns_of(spectral.bias, own, random)
    bias = with_columns_of(bias.T, spectral.least_squares.effects, model.fixed.effects).T
    density = _density(spectral.density, contrasts, order)
    with jax.enable_x64():  # the host works in float64
        least_squares = model.least_squares()
    matrix = spectral.contrast_matrix and _contrast_matrix(spectral, len(model.present), contrasts, order)
    loadings, to_contrasts = of_contrasts(spectral.loadings), of_contrasts(spectral.to_contrasts)
    terms = model.covariance.terms
    return Spectral(least_squares, terms, loadings, to_contrasts, bias, density, spectral.identifiable, matrix)


def _density(density: ContrastDensity, contrasts: int, order: int) -> ContrastDensity:
    own = density.restricted.blocks
    runs = contrasts // order
    blocks: Canonical | Full = own.padded(runs)
    if isinstance(own, Canonical) and isinstance(blocks, Canonical):
        members = np.arange(len(own.counts), dtype=np.int32) if own.members is None else own.members
        # Wherever a run is padding the last class is too, since there are no more classes than runs.
        blocks = replace(blocks, members=pad_to(members, (runs,), runs - 1))
    whole = density.whole
    if whole is not None:
        whole = replace(whole, blocks=whole.blocks.padded(max(contrasts, len(whole.blocks.padding))))
    return replace(density, restricted=replace(density.restricted, blocks=blocks), whole=whole)


def _contrast_matrix(spectral: Spectral, plots: int, contrasts: int, order: int) -> ContrastMatrix:
    assert spectral.contrast_matrix is not None
    matrix, tally = spectral.contrast_matrix.matrix, spectral.contrast_matrix.tally
    spanned = len(spectral.loadings)
    places = np.r_[:spanned, contrasts : contrasts + len(tally) - spanned]
    classes = contrasts if isinstance(spectral.blocks, Canonical) and order == 1 else 0
    larger = ContrastMatrix(np.zeros((plots, contrasts + plots)), np.zeros((contrasts + plots, classes + 2)))
    larger.matrix[: len(matrix), places] = matrix
    larger.tally[places, : tally.shape[1] - 2] = tally[:, :-2]
    larger.tally[places, -2:] = tally[:, -2:]
    return larger
