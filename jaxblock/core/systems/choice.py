"""Choosing a design's system from its structure, and doing on the host what all of its responses share."""

import math
import weakref
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxblock.core.covariance.terms import Term
from jaxblock.core.linalg.arrays import Matrix, PerPlot, Vector, namespace, positive_or_one
from jaxblock.core.linalg.least_squares import LeastSquares
from jaxblock.core.systems.direct.plans import Packing
from jaxblock.core.systems.equations.plans import elimination, grid_plans, sparse_plans
from jaxblock.core.systems.model import MixedModel, Plan
from jaxblock.core.systems.plot_plans import Constants, GeneralisedPlan, PlotPlan, WholeGridsPlan
from jaxblock.core.systems.protocol import System
from jaxblock.core.systems.spectral import compression
from jaxblock.core.systems.spectral.decomposition import Spectral, decompose
from jaxblock.core.systems.unindexed import SPECTRAL, Unindexed
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.memory import require_memory

ALGEBRAS = (*SPECTRAL, "bordered", "general", "sparse")
# Up to these numbers of random levels, one decomposition is quicker than compiling the bordered system.
MOST_CANONICAL, MOST_DENSE = 1200, 700
MOST_STACKED = 100  # random levels of a generalised model
WORTH_ANALYSING, ANALYSING = 5e7, 2e7  # costs of an evaluation, in the units of `elimination`
QUICK_ENOUGH = 6e7  # in the same units: ten such evaluations take less time than compiling another system
MOST_DENSE_FIELD, MOST_CELLS_PER_LEVEL = 500, 4  # of a spatial term in a generalised model
MOST_INCIDENCE = 2e7  # fixed columns times random levels, of which the spectral form holds several tables


def check_algebra(model: MixedModel, algebra: str | None) -> None:
    covariance = model.covariance
    if algebra is not None and algebra not in ALGEBRAS:
        raise unknown_name("algebra", algebra, ALGEBRAS)
    if model.family is not None and algebra not in (None, "bordered", "sparse"):
        raise JaxblockError('A generalised model needs the "bordered" or the "sparse" backend. Leave ⟦algebra=⟧ out.')
    needs_components = algebra in SPECTRAL and not covariance.components_only
    if needs_components or (algebra == "bordered" and covariance.residual.correlated):
        raise JaxblockError(f"The {algebra} backend cannot express this covariance structure. Leave ⟦algebra=⟧ out.")


def planned(
    model: MixedModel, algebra: str | None, spectral: bool = False, negative: bool = False, once: bool = False
) -> MixedModel:
    """With its plan, from the codes alone, which must be on the host.

    `spectral` asks for that form at any size, where it applies. `negative` says that variances may be. A model that is
    fitted `once` waits for the compiler rather than the arithmetic, and takes the dense system if that is quick.
    """
    check_algebra(model, algebra)
    if model.family is None:
        return _planned(model, algebra, spectral, negative, once)
    whole = _planned(model.on_rows(), algebra, spectral=False, negative=False, once=False)
    assert isinstance(whole.plan, PlotPlan)
    plan = GeneralisedPlan(whole.plan, _of_random_terms(whole.without_fixed(), algebra))
    return replace(model, covariance=whole.covariance, plan=plan, cache=None)


def _of_random_terms(model: MixedModel, algebra: str | None) -> PlotPlan:
    shapes = tuple(map(_large_grid, model.covariance.terms))
    if algebra is None and any(shapes):
        on_grids = replace(model, covariance=model.covariance.on_whole_grids(shapes))
        return WholeGridsPlan(sparse_plans.analysed(on_grids).plan(), shapes)
    plan = _planned(model, algebra, spectral=False, negative=False, once=False).plan
    assert isinstance(plan, PlotPlan)
    return plan


def _large_grid(term: Term) -> tuple[int, ...] | None:
    """The shape of a spatial term's grid, if its sparse precision repays the longer compilation."""
    shape = None if term.between is None else term.between.grid_shape
    levels = term.effect.levels
    if shape is None or levels <= MOST_DENSE_FIELD or math.prod(shape) > MOST_CELLS_PER_LEVEL * levels:
        return None
    return shape


def _planned(model: MixedModel, algebra: str | None, spectral: bool, negative: bool, once: bool) -> MixedModel:
    if algebra == "sparse" or any(term.has_sparse_inverse for term in model.covariance.terms):
        if algebra in (None, "sparse") and not spectral and sparse_plans.is_possible(model):
            return replace(model, plan=sparse_plans.analysed(model).plan(), cache=None)
        if algebra == "sparse":
            raise JaxblockError(
                "The sparse backend needs a term with a pedigree or independent levels, and residuals that are "
                "correlated only in small groups. Leave ⟦algebra=⟧ out."
            )
        model = replace(model, covariance=model.covariance.with_dense_kinships())
    name = algebra or _automatic(model, spectral)
    if name in SPECTRAL:
        _require_decomposition(model, "Drop levels, or leave out ⟦algebra=⟧ so that it can be factorised in groups.")
        return replace(model, plan=Unindexed(algebra), cache=None)
    if once and algebra is None and (packing := Packing(model, for_one_fit=True)).cost <= QUICK_ENOUGH:
        return replace(model, plan=packing.plan(), cache=None)
    grouping = elimination.grouping_for(model) if name == "bordered" else None
    options = _general(model) if grouping is None else _bordered(model, grouping)
    if algebra is None and min(cost for cost, _ in options) > WORTH_ANALYSING:
        options += _structured(model, negative, is_full=bool(grouping and grouping.is_full))
    return replace(model, plan=min(options, key=lambda option: option[0])[1](), cache=None)


# A plan's estimated cost, and the function that checks its memory and makes it.
Option = tuple[float, Callable[[], Plan]]


def _bordered(model: MixedModel, grouping: elimination.Grouping) -> list[Option]:
    return [(grouping.cost, lambda: elimination.bordered(model, grouping))]


def _general(model: MixedModel) -> list[Option]:
    packing = Packing(model, for_one_fit=False)
    groups = elimination.independent_groups(model)
    options: list[Option] = [(packing.cost, packing.plan)]
    if model.covariance.residual.correlated and groups.max() > 0:
        plan, cost, elements = elimination.general(model, groups)
        options.append((cost, lambda: elimination.checked_general(model, plan, elements)))
    on_grid, cost_on_grid = grid_plans.grid(model)
    return options if on_grid is None else [*options, (cost_on_grid, lambda: grid_plans.checked_grid(model, on_grid))]


def _structured(model: MixedModel, negative: bool, is_full: bool) -> list[Option]:
    """The plans that repay their own making only when the dense block would be large."""
    options: list[Option] = []
    plan, cost, elements = elimination.factored(model)
    low_rank, its_cost, its_elements = elimination.low_rank(model)
    if low_rank is not None and not negative and model.family is None:
        options.append((its_cost, lambda: elimination.checked_low_rank(model, low_rank, its_elements)))
    if plan is not None and not negative and model.family is None:
        options.append((cost, lambda: elimination.checked_general(model, plan, elements)))
    elif not is_full and sparse_plans.is_possible(model):
        analysed = sparse_plans.analysed(model)
        options.append((analysed.cost + ANALYSING, analysed.plan))
    return options


def _automatic(model: MixedModel, spectral: bool) -> str:
    covariance = model.covariance
    if not covariance.components_only:
        return "general" if covariance.residual.correlated else "bordered"
    levels = sum(effect.size for effect in covariance.effects)
    related = any(term.kinship is not None for term in covariance.terms)
    if levels * sum(effect.size for effect in model.fixed.effects) > MOST_INCIDENCE and not (related or spectral):
        return "bordered"
    # A spline has dense columns, in which the equations would find nothing to eliminate.
    spectral = spectral or any(effect.levels == 1 and effect.width > 1 for effect in covariance.effects)
    if len(covariance.terms) <= 1:
        return "canonical" if levels <= MOST_CANONICAL or related or spectral else "bordered"
    return "dense" if levels <= MOST_DENSE or spectral else "bordered"


def _require_decomposition(model: MixedModel, remedy: str) -> None:
    levels = sum(effect.size for effect in model.covariance.effects)
    columns = sum(effect.size for effect in model.fixed.effects)
    size = 8 * levels * (levels * (8 + 3 * len(model.covariance.terms)) + 3 * columns)
    require_memory(size, f"Decomposing {levels:,} random levels", remedy)


def plan_on_device(model: MixedModel, algebra: str | None = None) -> Plan:
    """For codes that are traced, or that differ within a batch."""
    check_algebra(model, algebra)
    if algebra == "sparse":
        raise JaxblockError("A traced or batched design has no pattern to analyse on the host. Leave ⟦algebra=⟧ out.")
    if algebra == "canonical" and len(model.covariance.terms) > 1:
        raise JaxblockError(
            "Canonical blocks for several random terms are found by a search on the host, which a traced or batched "
            "design cannot use. Leave ⟦algebra=⟧ out."
        )
    plan = Unindexed(algebra)
    levels = sum(effect.size for effect in model.covariance.effects)
    remedy = "Number the levels from 0 without gaps, and fit a large trial as a design of its own."
    size = plan.fit_size(replace(model, plan=plan, cache=None))
    require_memory(64 * size, f"Reducing each design, with {levels:,} random levels,", remedy)
    return plan


def with_cache(model: MixedModel, reused: bool, whole: bool = True) -> MixedModel:
    """A design that is `reused` for many responses repays a search for shortcuts. See `decompose` for `whole`."""
    plan = model.plan
    if not isinstance(plan, Unindexed):
        return replace(model, cache=Constants.of(model))
    spectral = plan.decomposed(model, whole)
    if reused or plan.algebra == "canonical":
        spectral = compression.compressed(spectral, split=plan.algebra != "dense")
    if plan.algebra == "canonical" and spectral.name != "canonical":
        raise JaxblockError("These random terms share no small canonical blocks. Leave ⟦algebra=⟧ out.")
    return replace(model, cache=spectral)


def for_reuse(model: MixedModel) -> MixedModel:
    """A model that was prepared for one response, with the shortcuts for many."""
    if model.plan.for_one_fit:
        with jax.enable_x64():
            return with_cache(planned(model, None), reused=True)
    if isinstance(model.cache, Spectral) and model.cache.density.whole is None:
        return with_cache(model, reused=True)
    if not isinstance(model.cache, Spectral) or getattr(model.cache.blocks, "members", None) is not None:
        return model
    assert isinstance(model.plan, Unindexed)
    return replace(model, cache=compression.compressed(model.cache, split=model.plan.algebra != "dense"))


def gains_by_stacking(model: MixedModel) -> bool:
    """Whether a design is as quick to fit without the plan that the host made for it."""
    if model.family is not None:
        return sum(effect.size for effect in model.covariance.effects) <= MOST_STACKED
    return isinstance(model.plan, Unindexed)


def has_tridiagonal_form(model: MixedModel) -> bool:
    """Whether a design that differs from row to row has one plain random factor, and leaves the system to us."""
    covariance = model.covariance
    if not (isinstance(model.plan, Unindexed) and model.plan.algebra is None and covariance.components_only):
        return False
    if len(covariance.terms) != 1:
        return False
    (term,) = covariance.terms
    return term.kinship is None and term.effect.width == 1 and term.effect.also is None


def is_spectral(system: System) -> bool:
    """Whether the parameters are variance components, and NumPy can give the covariance of estimates at any of them."""
    return isinstance(system, Spectral)


def known_identifiable(model: MixedModel) -> bool | None:
    """Whether the parameters can be told apart, if making the cache has shown that."""
    return bool(model.cache.identifiable) if isinstance(model.cache, Spectral) else None


# A check and the estimate that follows it would each decompose a large trial.
_DECOMPOSED: weakref.WeakKeyDictionary[LeastSquares, Spectral] = weakref.WeakKeyDictionary()


def spectral_form(model: MixedModel, system: System) -> Spectral:
    """For the methods that are defined by orthonormal error contrasts, whatever the design's own system is."""
    if isinstance(system, Spectral):
        return system
    least_squares = system.least_squares
    if namespace(model, system) is jnp:
        return decomposed(model, least_squares)
    if least_squares not in _DECOMPOSED:
        # A copy, since a value that held its own key would never be freed.
        _DECOMPOSED[least_squares] = decomposed(model, replace(least_squares))
    return _DECOMPOSED[least_squares]


def canonical_form(model: MixedModel, system: System, y: PerPlot) -> tuple[Matrix, Vector, Vector, float]:
    """The loadings, eigenvalues and values of the contrasts that the one random term reaches; the squares left."""
    is_ready = (
        isinstance(system, Spectral) and system.name == "canonical" and getattr(system.blocks, "members", 0) is None
    )
    spectral = system if isinstance(system, Spectral) and is_ready else decomposed(model, system.least_squares)
    weights = spectral.least_squares.weights
    y = namespace(y).where(weights > 0, y, 0)
    contrasts = spectral.contrasts(y)
    left = weights @ (spectral.least_squares.residuals(y) - spectral.spread(contrasts)) ** 2
    return spectral.loadings, spectral.blocks.components[0, :, 0, 0], contrasts, float(left)


def decomposed(model: MixedModel, least_squares: LeastSquares) -> Spectral:
    terms = model.covariance.terms
    levels = sum(effect.size for effect in model.covariance.effects)
    size = 8 * levels * (levels * (10 + 5 * len(terms)) + 3 * len(least_squares.pivots))
    require_memory(size, f"The sums of squares of {levels:,} random levels", 'Use ⟦method="reml"⟧ or "minque".')
    return decompose(least_squares, terms, model.weights is not None, model.free, dense=False)


def drawn_residuals(model: MixedModel, params: Vector, noise: Callable[[int], Vector]) -> PerPlot:
    """Residuals with covariance R, given the residual's own parameters. `noise(n)` gives n independent draws."""
    residual, weights = model.covariance.residual, model.row_weights
    if residual.correlated:
        return model.plan.on_plots(model).draw_residuals(params, noise)
    variances = residual.variances(params, len(weights)) / positive_or_one(weights)
    return noise(len(weights)) * jnp.sqrt(variances)
