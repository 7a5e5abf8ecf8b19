"""`Design`: everything about a trial but its response, as a pytree."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Unpack

from numpy.typing import ArrayLike

from jaxblock.argument_types import Table
from jaxblock.core.families.names import family_named
from jaxblock.core.linalg.arrays import is_traced, pytree
from jaxblock.core.systems import choice
from jaxblock.core.systems.model import MixedModel
from jaxblock.errors import JaxblockError
from jaxblock.model import codes, planning
from jaxblock.model.arguments import Columns, Related
from jaxblock.model.labels import Codes
from jaxblock.model.options import DesignOptions, takes_model_options
from jaxblock.model.row_labels import in_order_of_rows
from jaxblock.runtime.threads import blas_threads_for


@pytree
class Design:
    """The fixed effects and the covariance model of a trial, or of a batch of trials, ready for any response.

    Make one with `from_formula` or `from_codes`. It can be passed through `jax.jit` and `jax.vmap`.
    """

    _model: MixedModel

    # Not a field: labels in the tree's structure would make every trial compile anew.
    _names: ClassVar[tuple[str, ...] | None] = None
    _labelled: ClassVar[Any] = None  # indexed by the design's place in its batch, it gives the `Specification`

    @classmethod
    def _of(cls, model: MixedModel, names: Iterable[str] | None, labelled: Any = None) -> "Design":
        design = cls(model)
        object.__setattr__(design, "_names", None if names is None else tuple(names))
        object.__setattr__(design, "_labelled", labelled)
        return design

    @classmethod
    @takes_model_options
    def from_formula(
        cls,
        formula: str,
        data: Table,
        factors: Columns = (),
        *,
        algebra: str | None = None,
        start: Mapping[str, float] | None = None,
        **options: Unpack[DesignOptions],
    ) -> "Design":
        """The design of a formula.

        Rows with a missing label or covariate are left out, and so are rows with a missing response if the formula
        names one. A response still has a value for every row of `data`.

        Parameters
        ----------
        formula
            Such as "~ gen + rep + (1 | rep:block)".
        data
            A table with a row for each plot, or the path of one.
        **options
            Those of the model, with `factors`.
        algebra
            As for `jb.fit`.
        start
            With `nonlinear`, where every fit starts the parameters of the curve.

        Returns
        -------
        Design
            The design, with its `parameter_names` and `coefficient_names`.

        Raises
        ------
        JaxblockError
            If the table cannot be read, the formula is wrong, or the variances cannot be estimated.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS")}
        >>> jb.Design.from_formula("~ gen + (1 | block)", trial).parameter_names
        ('block', 'residual')
        """
        from jaxblock.model.predictors.curve_starts import split_start
        from jaxblock.model.specification import specify

        others, of_curve = split_start(start, options.get("nonlinear"))
        if others is not None:
            raise JaxblockError("A design keeps the start of a curve alone. Give any other to fit_batch or solve.")
        read = specify(formula, data, factors=factors, reused=True, curve_start=of_curve, **options)
        with blas_threads_for(len(read.model.present) ** 2):  # idle ones would take the cores from the batch after it
            return cls._of(planning.prepared(read.model, algebra), read.coding.column_names(), [read])

    @classmethod
    def from_codes(
        cls,
        fixed: Mapping[str, ArrayLike] | None = None,
        random: Mapping[str, ArrayLike] | None = None,
        mask: ArrayLike | None = None,
        *,
        covariates: Mapping[str, ArrayLike] | None = None,
        weights: ArrayLike | None = None,
        levels: Mapping[str, int] | None = None,
        hold: Mapping[str, ArrayLike] | None = None,
        algebra: str | None = None,
        kinship: Mapping[str, ArrayLike | Related] | None = None,
        family: str | None = None,
        link: str | None = None,
    ) -> "Design":
        """The design with an intercept and these factors, from arrays of shape (n,) or (batch, n).

        Any array may be traced. `reml_loglik`, `solve` and `gls` can be differentiated in `covariates`, `weights`,
        `kinship` and `hold`. A batch of designs, or a traced one, is checked on the device when it is fitted, and a
        fault in it becomes that fit's status.

        Parameters
        ----------
        fixed
            For each fixed factor, integer codes from 0.
        random
            The same for each random factor.
        mask
            False for a plot that is absent.
        covariates
            For each fixed covariate, its values.
        weights
            Known weights. A zero leaves the plot out, and has no derivative.
        levels
            The number of levels of a factor. It is needed for traced codes, and is otherwise one more than the largest
            code, or the order of the factor's kinship.
        hold
            Values for variances that are not to be estimated.
        algebra
            A backend, as for `jb.fit`.
        kinship
            For a random factor, a covariance matrix with a row for each code, whose symmetric part is used; or a
            `Relationship`.
        family
            As for `from_formula`.
        link
            As for `jb.fit`.

        Returns
        -------
        Design
            A `Design`, or a batch of them.

        Raises
        ------
        JaxblockError
            If shapes disagree, a value is out of range, or the variances cannot be told apart.

        Examples
        --------
        >>> import jaxblock as jb
        >>> jb.Design.from_codes(fixed={"gen": [0, 1, 0, 1]}, random={"block": [0, 0, 1, 1]}).parameter_names
        ('block', 'residual')
        """
        model, names = codes.model_from_codes(
            fixed or {},
            random or {},
            mask,
            covariates or {},
            weights,
            levels,
            hold,
            kinship or {},
            family_named(family, link),
        )
        factors = [effect.codes for effect in model.fixed.effects + model.covariance.effects]
        if model.present.ndim > 1 or is_traced(factors, model.present):
            model = replace(model, plan=choice.plan_on_device(model, algebra))
        elif is_traced(model):
            model = choice.planned(model, algebra)
        else:
            model = planning.prepared(model, algebra)
        if is_traced(model):
            return cls._of(model, names)
        row_weights = model.present if model.weights is None else model.row_weights
        if model.observations is not None and (
            model.observations.family.has_trials or model.observations.family.has_precisions
        ):
            row_weights = model.present * model.observations.trials
        return cls._of(
            model,
            names,
            Codes(fixed or {}, random or {}, covariates or {}, kinship or {}, row_weights, hold, family, link),
        )

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The order of `params`: those of each term, then of the residual; or of a family, and its fixed effects."""
        model = self._model
        coefficients = () if model.family is None else self._names or range(model.fixed.order.shape[-1])
        return (*model.covariance.parameters, *(f"coef[{name}]" for name in coefficients))

    @property
    def coefficient_names(self) -> tuple[str, ...] | None:
        """None if the designs of a stack differ in them, or once JAX has rebuilt the design from its leaves."""
        return self._names

    @property
    def algebra(self) -> str:
        """How the likelihood is computed: "canonical", "dense", "bordered", "general" or "sparse"."""
        return self._model.plan.name(self._model)

    def __repr__(self) -> str:
        model = self._model
        *batch, rows = getattr(model.present, "shape", ("?",))
        family = "" if model.family is None else f"{model.family.name}; "
        many = f"{' x '.join(map(str, batch))} designs of " if batch else ""
        parameters = ", ".join(model.covariance.parameters)
        return f"Design({many}{rows} rows; parameters: {parameters}; {family}{self.algebra} backend)"


def model_of(design: Design) -> MixedModel:
    """The arrays of a design, which are all that the core reads."""
    if not isinstance(design, Design):
        raise JaxblockError(f"A jb.Design is needed, not {type(design).__name__}. Make one with Design.from_formula.")
    return design._model


def in_row_order(design: Design, values: Any) -> Any:
    """Of values that may carry the labels of the design's rows."""
    is_labelled = isinstance(design._labelled, list) and design._model.present.ndim == 1
    return in_order_of_rows(values, design._labelled[0].frame.index if is_labelled else None)
