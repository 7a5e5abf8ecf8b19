"""`Design`: everything about a trial but its response, as a pytree."""

from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from typing import Any, ClassVar

from jaxblock.covariance.user import Structure
from jaxblock.families.names import family_named
from jaxblock.likelihood.arguments import is_traced
from jaxblock.linalg.arrays import pytree
from jaxblock.model import codes, planning
from jaxblock.model.labels import Codes
from jaxblock.model.row_labels import in_order_of_rows
from jaxblock.systems import choice
from jaxblock.systems.model import MixedModel


@pytree
class Design(MixedModel):
    """The fixed effects and the covariance model of a trial, or of a batch of trials, ready for any response.

    Make one with `from_formula` or `from_codes`. It can be passed through `jax.jit` and `jax.vmap`.
    """

    # Not a field: labels in the tree's structure would make every trial compile anew.
    _names: ClassVar[tuple[str, ...] | None] = None
    _labelled: ClassVar[Any] = None  # indexed by the design's place in its batch, it gives the `Specification`

    @classmethod
    def _of(cls, model: MixedModel, names: Iterable[str] | None, labelled: Any = None) -> "Design":
        design = cls(**{each.name: getattr(model, each.name) for each in fields(model)})
        object.__setattr__(design, "_names", None if names is None else tuple(names))
        object.__setattr__(design, "_labelled", labelled)
        return design

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        factors: str | Iterable[str] = (),
        *,
        weights: Any = None,
        residual: str | Structure | None = None,
        kinship: Mapping[str, Any] | None = None,
        covariance: Mapping[Any, str | Structure] | None = None,
        hold: Mapping[str, float] | None = None,
        algebra: str | None = None,
        pedigree: Mapping[str, Any] | None = None,
        family: str | None = None,
        link: str | None = None,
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
        factors
            As for `jb.fit`.
        weights
            As for `jb.fit`.
        residual
            As for `jb.fit`.
        kinship
            As for `jb.fit`.
        covariance
            As for `jb.fit`.
        hold
            As for `jb.fit`.
        algebra
            As for `jb.fit`.
        pedigree
            As for `jb.fit`.
        family
            As for `jb.fit`. With no response, `weights` are a binomial's trials, and "ordinal(5)" has the scores 1
            to 5.
        link
            As for `jb.fit`.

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
        from jaxblock.model.specification import specify

        read = specify(
            formula,
            data,
            factors,
            weights,
            residual,
            kinship,
            covariance,
            hold,
            pedigree,
            family=family,
            link=link,
            reused=True,
        )
        return cls._of(planning.prepared(read.model, algebra), read.coding.column_names(), [read])

    @classmethod
    def from_codes(
        cls,
        fixed: Mapping[str, Any] | None = None,
        random: Mapping[str, Any] | None = None,
        mask: Any = None,
        *,
        covariates: Mapping[str, Any] | None = None,
        weights: Any = None,
        levels: Mapping[str, int] | None = None,
        hold: Mapping[str, Any] | None = None,
        algebra: str | None = None,
        kinship: Mapping[str, Any] | None = None,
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
        if model.observations is not None and model.observations.family.has_trials:
            row_weights = model.present * model.observations.trials
        return cls._of(
            model,
            names,
            Codes(fixed or {}, random or {}, covariates or {}, kinship or {}, row_weights, hold, family, link),
        )

    def in_row_order(self, values: Any) -> Any:
        is_labelled = isinstance(self._labelled, list) and self.present.ndim == 1
        return in_order_of_rows(values, self._labelled[0].frame.index if is_labelled else None)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The order of `params`: those of each term, then of the residual; or of a family, and its fixed effects."""
        return (*self.covariance.parameters, *self.coefficient_parameters)

    @property
    def coefficient_names(self) -> tuple[str, ...] | None:
        """None if the designs of a stack differ in them, or once JAX has rebuilt the design from its leaves."""
        return self._names

    @property
    def algebra(self) -> str:
        """How the likelihood is computed: "canonical", "dense", "bordered", "general" or "sparse"."""
        return self.plan.name(self)

    def __repr__(self) -> str:
        *batch, rows = getattr(self.present, "shape", ("?",))
        family = "" if self.family is None else f"{self.family.name}; "
        many = f"{' x '.join(map(str, batch))} designs of " if batch else ""
        parameters = ", ".join(self.covariance.parameters)
        return f"Design({many}{rows} rows; parameters: {parameters}; {family}{self.algebra} backend)"
