"""A mixed model: its numbers, which JAX may trace, and its plan, which is index structure alone."""

from dataclasses import replace
from typing import Annotated, Any, Self

import jax
import numpy as np

from jaxblock.core.covariance.total import Covariance
from jaxblock.core.families.family import BaseFamily
from jaxblock.core.families.observations import Observations
from jaxblock.core.families.predictors import Predictors
from jaxblock.core.linalg.arrays import (
    Array,
    Params,
    PerPlot,
    SparseMatrix,
    Vector,
    namespace,
    pytree,
    segment_sum,
    take,
)
from jaxblock.core.linalg.effects import Effect
from jaxblock.core.linalg.least_squares import LeastSquares
from jaxblock.core.systems.protocol import PlotSystem, System
from jaxblock.errors import JaxblockError


@pytree
class Fixed:
    """The fixed effects in well-conditioned working columns, and the way back to the user's coefficients."""

    effects: tuple[Effect, ...]  # factors, the largest first; then, if there are any, the covariates as one effect
    recoding: Annotated[Array, "working columns, covariates"]  # what each working covariate adds to each coefficient
    order: Annotated[Array, "coefficients"]  # the working column of each coefficient, or -1 if it is aliased

    def coefficients(self, working: Annotated[Array, "working columns, ..."]) -> Array:
        """The user's coefficients, which are zero where aliased."""
        factors = len(working) - self.recoding.shape[1]
        plain = namespace(self, working).concatenate([working[:factors], 0 * working[factors:]])
        return take(plain + self.recoding @ working[factors:], self.order)

    def working(self, coefficients: Vector) -> Vector:
        """The inverse of `coefficients`."""
        xp = namespace(self, coefficients)
        size, covariates = self.recoding.shape
        placed = segment_sum(coefficients, self.order, size)
        factors = size - covariates
        triangle = self.recoding[factors:]
        # A design in a stack may have fewer covariates than there is room for.
        slopes = xp.linalg.solve(triangle + xp.diag(triangle.diagonal() == 0), placed[factors:])
        return xp.concatenate([placed[:factors] - self.recoding[:factors] @ slopes, slopes])

    def working_weights(self, weights: SparseMatrix) -> SparseMatrix:
        """Weights (functions, coefficients) on the user's coefficients, as sparse weights on the working ones."""
        from scipy import sparse

        size, covariates = self.recoding.shape
        kept = np.flatnonzero(self.order >= 0)
        placing = sparse.csr_array((np.ones(len(kept)), (kept, self.order[kept])), (len(self.order), size))
        placed = sparse.csr_array(weights) @ placing
        return sparse.hstack([placed[:, : size - covariates], sparse.csr_array(placed @ self.recoding)], format="csr")


class Plan:
    """How a model's likelihood is computed: groups, orderings and padding. It holds none of the model's numbers."""

    for_one_fit: bool = False  # chosen since it is quick to compile, and not to run

    def name(self, model: "MixedModel") -> str:
        """Of the system, as `algebra=` spells it."""
        raise NotImplementedError

    def system(self, model: "MixedModel") -> System:
        """The quickest form. It can be differentiated in the parameters and the response."""
        raise NotImplementedError

    def on_plots(self, model: "MixedModel") -> PlotSystem:
        """The form that can be differentiated in all of the model's numbers too."""
        raise NotImplementedError

    def equations(self, model: "MixedModel") -> Any:
        """The mixed model equations, which take any weights."""
        raise NotImplementedError

    @property
    def without_fixed(self) -> "Plan":
        """The plan of the same model with no fixed effects."""
        return self

    def fit_size(self, model: "MixedModel") -> int:
        """About how many array elements one fit holds."""
        raise NotImplementedError

    def can_profile(self, model: "MixedModel") -> bool:
        """Whether the residual variance is known to stay off zero, so that the others can be ratios to it."""
        return not model.may_lack_pure_error

    def with_holes(self, count: int) -> Self:
        """A plan that still serves when `keeping` leaves out this many more plots."""
        return self


@pytree
class MixedModel:
    fixed: Fixed
    covariance: Covariance
    present: PerPlot  # False for a row that is left out
    weights: PerPlot | None
    held: Params | None  # NaN for a parameter that is estimated
    plan: Plan
    # What the plan has computed from the numbers on the host, for all responses to share. No derivative uses it.
    cache: Any = None
    offset: PerPlot | None = None  # a known part of the mean, or of the linear predictor
    observations: Observations | None = None  # of a generalised model, whose `weights` are frequencies

    @property
    def family(self) -> BaseFamily | None:
        """None for a Gaussian response."""
        return None if self.observations is None else self.observations.family

    @property
    def predictors(self) -> Predictors:
        """With several, the effects have several rows for each plot."""
        return Predictors() if self.observations is None else self.observations.predictors

    def on_rows(self) -> "MixedModel":
        """As a system sees it, with each row of the effects as a plot."""
        predictors = self.predictors
        if self.observations is None or predictors.rows == 1:
            return self
        present, weights, trials = jax.tree.map(
            predictors.repeated, (self.present, self.weights, self.observations.trials)
        )
        observations = Observations(self.observations.family, trials)
        return replace(self, present=present, weights=weights, offset=None, observations=observations)

    @property
    def row_weights(self) -> PerPlot:
        xp = namespace(self.present, self.weights)
        weights = 1.0 if self.weights is None else self.weights
        return xp.where(self.present, weights, 0.0).astype(xp.result_type(float))

    @property
    def free(self) -> Params:
        if self.held is None:
            return np.ones(len(self.covariance.parameters), bool)
        return namespace(self.held).isnan(self.held)

    @property
    def may_lack_pure_error(self) -> bool:
        """Whether the effects may span all the plots. The likelihood may then be highest at no residual variance."""
        return self.present.shape[-1] <= sum(effect.size for effect in self.fixed.effects + self.covariance.effects)

    def least_squares(self) -> LeastSquares:
        """With several predictors, that of each by itself."""
        predictors, weights = self.predictors, self.row_weights
        if predictors.rows > 1:
            weights = predictors.in_own_rows(weights[:, None] * np.ones(len(predictors.names), bool))
        return LeastSquares.build(self.fixed.effects, weights)

    def system(self) -> System:
        self.require_single()
        return self.plan.system(self)

    def equations(self) -> Any:
        """Of a generalised model, unchecked, in NumPy's arrays if the model's are."""
        self.require_single()
        return self.plan.equations(self.on_rows())

    def without_fixed(self) -> "MixedModel":
        """Least squares absorbs a factor, so it is left one that no plot has."""
        nowhere = Effect(namespace(self.present).full(self.fixed.effects[0].codes.shape, -1, np.int32), None, 1)
        fixed = Fixed((nowhere,), np.zeros((1, 0)), np.zeros(0, np.int32))
        return replace(self, fixed=fixed, plan=self.plan.without_fixed, cache=None)

    def with_weights(self, weights: PerPlot | None) -> "MixedModel":
        """With these in place of its own, if any are given. See `BaseFamily` for when they are its trials."""
        if weights is None:
            return self
        if self.observations is not None and (
            self.observations.family.has_trials or self.observations.family.has_precisions
        ):
            return replace(self, observations=replace(self.observations, trials=weights))
        return replace(self, weights=weights, cache=None)

    def unweighted(self) -> "MixedModel":
        return replace(self, weights=None, cache=None)

    def less_offset(self, y: PerPlot) -> PerPlot:
        """A Gaussian response is fitted without its offset. That of a family is part of the linear predictor."""
        return y if self.offset is None or self.family is not None else y - self.offset

    def require_single(self) -> None:
        if self.present.ndim != 1:
            raise JaxblockError(
                "This is a batch of designs, and one design is needed. Map the call with jax.vmap, or use fit_batch."
            )

    def keeping(self, rows: PerPlot) -> "MixedModel":
        """The model on some of its rows. Shapes stay as they are, so this can be mapped over patterns."""
        return replace(self, present=self.present & rows, cache=None)

    def rebased(self, standardised: bool) -> "MixedModel":
        """See `Covariance.rebased`."""
        return replace(self, covariance=self.covariance.rebased(standardised))
