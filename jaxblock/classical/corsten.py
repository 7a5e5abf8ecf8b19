"""Corsten (1999): lattices and lattice squares, with classifications repeated equally or not, in closed form."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxblock.analysis.fit import Fit
from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fitted.likelihood import Likelihood
from jaxblock.analysis.summary import Section, as_html, as_text
from jaxblock.argument_types import ByName, Table
from jaxblock.classical.recognition import describe, lattice_classifications
from jaxblock.classical.trial import Blocks, Trial, read_trial
from jaxblock.core.likelihood.running import Host
from jaxblock.core.linalg.arrays import Array, namespace
from jaxblock.core.linalg.effects import Effect
from jaxblock.errors import JaxblockError
from jaxblock.model import planning
from jaxblock.runtime.placement import place_on_host


def _averaged(effect: Effect, values: Array) -> Array:
    """The projection on a factor whose classes are of one size."""
    return effect.times(effect.totals(values)) * (effect.levels / len(values))


@dataclass(frozen=True, eq=False, repr=False)
class Lattice:
    """What `lattice` returns.

    `y` has a value for each row of the table. `variances` are those of blocks (or of rows and columns) and the
    residual, as in `Fit.variances`; None makes blocks fixed. Methods that return arrays work under jit, vmap and grad.
    """

    _trial: Trial
    _classes: np.ndarray  # (m, p²)
    _repeats: np.ndarray  # (block factors, m): sₖ, or s_kr and s_kc

    @property
    def order(self) -> int:
        """p, the size of a block."""
        return int(self._classes.max()) + 1

    @property
    def replicates(self) -> int:
        return self._trial.replicates.levels

    @property
    def classifications(self) -> pd.DataFrame:
        """Each treatment's class, from 1, in A1, A2, ... Contrasts among one column's classes are a canonical space."""
        return pd.DataFrame(self._classes.T + 1, self._trial.levels, self._space_names[: len(self._classes)])

    @property
    def _space_names(self) -> list[str]:
        count = len(self._classes)
        names = [f"A{k + 1}" for k in range(count)]
        return [*names, "rest"] if count <= self.order else names

    def _weights(self, variances: Any) -> Array:
        """w = 1 − σ² / (σ² + pσ₁²) for each block factor."""
        if variances is None:
            return np.ones(len(self._repeats))
        xp = namespace(variances)
        variances = xp.asarray(variances, float)
        if variances.shape != (len(self._repeats) + 1,):
            raise JaxblockError(
                f"Give the variances of {', '.join(self._trial.block_kinds)} and the residual, in order."
            )
        strata = variances[-1] + self.order * variances[:-1]
        if xp is np and not (0 < variances[-1] < np.inf and (strata > 0).all()):
            raise JaxblockError(f"The variances {variances.tolist()} leave a stratum without a positive variance.")
        return 1 - variances[-1] / strata

    def _values(self, weights: Array) -> Array:
        return weights @ self._repeats / self.replicates

    def spaces(self, variances: ByName | None = None) -> pd.DataFrame:
        """The canonical spaces: dimensions, uses, canonical values λₖ, and variance factors (5) and (6).

        A difference has variance 2σ² times the factor of the space in whose blocks the two treatments meet, or that of
        "rest" if they never do.

        Parameters
        ----------
        variances
            Of the block factors and the residual. None makes blocks fixed.

        Returns
        -------
        pandas.DataFrame
            A row for each space.

        Raises
        ------
        JaxblockError
            If `variances` has the wrong length.

        Examples
        --------
        >>> import jaxblock as jb
        >>> lattice = jb.classical.lattice(jb.layouts.square_lattice(treatments=9, replicates=2, seed=1))
        >>> print(lattice.spaces().round(3))
               dimension  in_blocks  canonical_value  variance_factor
        space
        A1             2          1              0.5            0.667
        A2             2          1              0.5            0.667
        rest           4          0              0.0            0.833
        """
        p = self.order
        s = self.replicates
        values = np.append(self._values(self._weights(variances)), 0)
        extras = values / (1 - values) / (p * s)
        count = len(self._classes)
        of_the_rest = (p - 1) * (p + 1 - count)
        table = pd.DataFrame({"dimension": [p - 1] * count + [of_the_rest]})
        for kind, repeats in zip(self._trial.block_kinds, self._repeats, strict=True):
            table[f"in_{kind}"] = np.append(repeats, 0)
        table = table.assign(canonical_value=values, variance_factor=1 / s + extras.sum() - extras)
        return table[table["dimension"] > 0].set_axis(pd.Index(self._space_names, name="space"))

    def variance_factors(self, variances: ByName | None = None) -> pd.DataFrame:
        """The factor of `spaces` for every pair of treatments.

        Parameters
        ----------
        variances
            Of the block factors and the residual. None makes blocks fixed.

        Returns
        -------
        pandas.DataFrame
            A labelled square matrix.

        Raises
        ------
        JaxblockError
            If `variances` has the wrong length.

        Examples
        --------
        >>> import jaxblock as jb
        >>> lattice = jb.classical.lattice(jb.layouts.square_lattice(treatments=9, replicates=2, seed=1))
        >>> lattice.variance_factors().shape
        (9, 9)
        """
        meet = self._classes[:, :, None] == self._classes[:, None, :]
        factors = self.spaces(variances)["variance_factor"].to_numpy()[np.where(meet.any(0), meet.argmax(0), -1)]
        return pd.DataFrame(np.where(meet.all(0), 0, factors), self._trial.levels, self._trial.levels)

    def _deviations(self, y: Any) -> Array:
        """From the means of replicates."""
        present = self._trial.present
        xp = namespace(y)
        y = xp.asarray(y, float)
        if y.shape != present.shape:
            raise JaxblockError(f"y has shape {y.shape}. Give one value for each of the table's {len(present)} rows.")
        y = y[np.flatnonzero(present)]
        if xp is np and not np.isfinite(y).all():
            raise JaxblockError(
                "The closed forms need a finite response in every plot. For missing plots use jb.recover."
            )
        return y - _averaged(self._trial.replicates, y)

    def _parts(self, deviations: Array, weights: Array) -> Array:
        """The right side d of (1), (10) or (13), by treatment, split among the canonical spaces: (m + 1, p²)."""
        trial = self._trial
        between = sum(weights[index] * _averaged(each, deviations) for index, each in enumerate(trial.blocks))
        d = trial.treatments.totals(deviations - between) / self.replicates
        parts = [_averaged(Effect(classes, None, self.order), d) for classes in self._classes]
        return namespace(d).stack([*parts, d - sum(parts)])

    def _multipliers(self, weights: Array) -> Array:
        xp = namespace(weights)
        return 1 / (1 - xp.append(self._values(weights), 0))

    def effects(self, y: ArrayLike, variances: ByName | None = None) -> Array:
        """Treatment effects that add up to zero, in the order of `classifications`: (3) and (4), (10) or (13).

        Parameters
        ----------
        y
            A value for each row of the design's table.
        variances
            Of the block factors and the residual. None makes blocks fixed.

        Returns
        -------
        array
            An effect for each treatment.

        Raises
        ------
        JaxblockError
            If `y` or `variances` has the wrong length.

        Examples
        --------
        >>> import numpy as np
        >>> import jaxblock as jb
        >>> lattice = jb.classical.lattice(jb.layouts.square_lattice(treatments=9, replicates=2, seed=1))
        >>> lattice.effects(np.arange(18.0) ** 2).shape
        (9,)
        """
        weights = self._weights(variances)
        with jax.default_matmul_precision("highest"):
            return self._multipliers(weights) @ self._parts(self._deviations(y), weights)

    def _split(self, deviations: Array, weights: np.ndarray) -> Array:
        return self.replicates * self._multipliers(weights) * (self._parts(deviations, weights) ** 2).sum(1)

    def treatment_squares(self, y: ArrayLike) -> Array:
        """The sum of squares for treatments eliminating blocks, split among the rows of `spaces` (section 4).

        Parameters
        ----------
        y
            A value for each row of the design's table.

        Returns
        -------
        array
            A sum of squares for each space.

        Raises
        ------
        JaxblockError
            If `y` has the wrong length.

        Examples
        --------
        >>> import numpy as np
        >>> import jaxblock as jb
        >>> lattice = jb.classical.lattice(jb.layouts.square_lattice(treatments=9, replicates=2, seed=1))
        >>> lattice.treatment_squares(np.sin(np.arange(18.0))).shape
        (3,)
        """
        return self._split(self._deviations(y), self._weights(None))[: len(self._space_names)]

    def mean_square_estimates(self, y: ArrayLike) -> Array:
        """The unbiased variances of sections 6 and 9, not truncated: those of the block factors, then the residual.

        Parameters
        ----------
        y
            A value for each row of the design's table.

        Returns
        -------
        array
            A variance for each block factor, then the residual's.

        Raises
        ------
        JaxblockError
            If `y` has the wrong length.

        Examples
        --------
        >>> import numpy as np
        >>> import jaxblock as jb
        >>> lattice = jb.classical.lattice(jb.layouts.square_lattice(treatments=9, replicates=2, seed=1))
        >>> lattice.mean_square_estimates(np.sin(np.arange(18.0))).shape
        (2,)
        """
        p = self.order
        s = self.replicates
        deviations = self._deviations(y)
        factors = len(self._repeats)
        error_df = (p - 1) * ((p + 1) * (s - 1) - factors * s)
        if error_df < 1:
            raise JaxblockError("This lattice square has no degrees of freedom for intra-block error. Use jb.fit.")
        blocks = [(_averaged(each, deviations) ** 2).sum() for each in self._trial.blocks]
        treatments = self._split(deviations, np.ones(factors)).sum()
        residual = ((deviations**2).sum() - sum(blocks) - treatments) / error_df
        estimates = []
        for index, others in enumerate(1 - np.eye(factors)):
            adjusted = blocks[index] + treatments - self._split(deviations, others).sum()  # (16)
            # The sum is 1, as in (14), unless a classification serves for rows and for columns: section 9 omits that.
            multiple = p * (p - 1) * (s - (self._repeats[index] / (s - others @ self._repeats)).sum())
            estimates.append((adjusted - s * (p - 1) * residual) / multiple)
        return namespace(deviations).stack([*estimates, residual])

    def fit(self, y: ArrayLike) -> Fit:
        """REML by the Gauss-Newton iteration of section 6, from the mean-square estimates truncated at zero.

        Parameters
        ----------
        y
            A value for each row of the design's table.

        Returns
        -------
        Fit
            A `Fit`.

        Raises
        ------
        JaxblockError
            If `y` has the wrong length or a missing value.

        Examples
        --------
        >>> import numpy as np
        >>> import jaxblock as jb
        >>> lattice = jb.classical.lattice(jb.layouts.square_lattice(treatments=9, replicates=2, seed=1))
        >>> lattice.fit(np.sin(np.arange(18.0))).converged
        True
        """
        trial = self._trial
        y = np.asarray(y, float)
        start = np.maximum(self.mean_square_estimates(y), 0)
        name = "y" + "_" * max(len(each) for each in trial.frame) * ("y" in trial.frame)
        specification = replace(trial, frame=trial.frame.assign(**{name: y}), response=name).specification()
        model = planning.prepared(specification.model, reused=False)
        first = start if start[-1] > 0 else None  # the solver then names the fault in the response
        return Fit(
            Analysis.maximising(
                Likelihood.of(specification, model, Host(place_on_host()), solver="gauss-newton", start=first)
            )
        )

    def _sections(self) -> list[Section]:
        return [f"Design: {describe(self._trial)}", ("Canonical spaces, with fixed blocks", self.spaces())]

    def __repr__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return as_html(self._sections())


def lattice(data: Table, treatment: str = "treatment", block: Blocks = "block", replicate: str = "rep") -> Lattice:
    """Finds the classifications of a square lattice, or with `block=(row, column)` of a lattice square.

    Parameters
    ----------
    data
        A table with a row for each plot, or the path of one.
    treatment
        The column of treatments.
    block
        The column of blocks, or a pair of them for rows and columns.
    replicate
        The column of replicates, within which the blocks lie.

    Returns
    -------
    Lattice
        A `Lattice`, which has Corsten's closed forms.

    Raises
    ------
    JaxblockError
        If the layout is no complete lattice.

    Examples
    --------
    >>> import jaxblock as jb
    >>> book = jb.layouts.square_lattice(treatments=9, replicates=2, seed=1)
    >>> jb.classical.lattice(book).classifications.shape
    (9, 2)
    """
    trial = read_trial(data, treatment, block, replicate)
    found = lattice_classifications(trial.treatments, trial.blocks)
    grids = len(trial.blocks) == 1 or trial.fills_grids
    if found is None or not grids or not trial.evaluation.resolvable:
        raise JaxblockError(
            "A lattice has p² treatments once in each replicate, in blocks of p from two or more orthogonal "
            f"classifications. This design is {describe(trial)}. Check the roles, or use jb.recover."
        )
    if not trial.evaluation.connected:
        raise JaxblockError(
            "A classification is confounded in every replicate, so the design is disconnected. Use jb.recover."
        )
    return Lattice(trial, *found)
