"""`Design`: everything about a trial but its response, as a pytree."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import jax

from jaxblock.covariance.structure import Structure
from jaxblock.likelihood.model import MixedModel
from jaxblock.linalg.arrays import pytree
from jaxblock.model import codes, planning


@pytree
class Design(MixedModel):
    """The fixed effects and the covariance model of a trial, or of a batch of trials, ready for any response.

    Make one with `from_formula` or `from_codes`. It can be passed through `jax.jit` and `jax.vmap`.
    """

    # Not a field: labels in the tree's structure would make every trial compile anew.
    _names: ClassVar[tuple[str, ...] | None] = None

    @classmethod
    def _of(cls, model: MixedModel, names: Iterable[str] | None) -> "Design":
        design = cls(model.fixed, model.covariance, model.present, model.weights, model.held, model.prepared)
        object.__setattr__(design, "_names", None if names is None else tuple(names))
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
        covariance: Mapping[str, str | Structure] | None = None,
        hold: Mapping[str, float] | None = None,
        algebra: str | None = None,
    ) -> "Design":
        """The design of a formula such as "~ gen + rep + (1 | rep:block)". The options are those of `jb.fit`.

        Rows with a missing label or covariate are left out, and so are rows with a missing response if the formula
        names one. A response still has a value for every row of `data`.
        """
        from jaxblock.model.specification import specify

        read = specify(formula, data, factors, weights, residual, kinship, covariance, hold)
        return cls._of(planning.prepared(read.model, algebra), read.coding.column_names())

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
        hold: Mapping[str, float] | None = None,
        algebra: str | None = None,
    ) -> "Design":
        """The design with an intercept and these factors, each as integer codes from 0, of shape (n,) or (batch, n).

        `mask` is False for a plot that is absent. A factor has one more level than its largest code, unless `levels`
        says otherwise, as it must for traced codes. A batch of designs, or a traced one, is reduced on the device when
        it is fitted, and a fault in it becomes that fit's status.
        """
        model, names = codes.model_from_codes(fixed or {}, random or {}, mask, covariates or {}, weights, levels, hold)
        on_device = model.present.ndim > 1 or any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(model))
        if on_device:
            codes.check_reducible(model, algebra)
        return cls._of(model if on_device else planning.prepared(model, algebra), names)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The order of `params`: each term's parameters, then the residual's."""
        return tuple(self.covariance.parameters)

    @property
    def coefficient_names(self) -> tuple[str, ...] | None:
        """None if the designs of a stack differ in them, or once JAX has rebuilt the design from its leaves."""
        return self._names

    @property
    def algebra(self) -> str:
        """How the likelihood is computed: "canonical", "dense", "bordered" or "general"."""
        if self.prepared is not None:
            return self.prepared.name
        return "canonical" if len(self.covariance.terms) <= 1 else "dense"

    def __repr__(self) -> str:
        *batch, rows = getattr(self.present, "shape", ("?",))
        many = f"{' x '.join(map(str, batch))} designs of " if batch else ""
        return f"Design({many}{rows} rows; parameters: {', '.join(self.parameter_names)}; {self.algebra} algebra)"
