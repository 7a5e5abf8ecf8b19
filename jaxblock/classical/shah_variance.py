"""The exact variance of Shah's (1964) combined estimator, and his verdict on a design."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import betainc

from jaxblock.analysis.fixed.contrasts import contrast_weights
from jaxblock.analysis.summary import Section, as_html, as_text
from jaxblock.argument_types import Table
from jaxblock.classical.recognition import DesignClass, balanced_groups, describe
from jaxblock.classical.trial import Trial, read_trial, sizes
from jaxblock.core.moments import shah
from jaxblock.core.moments.error_contrasts import Contrasts
from jaxblock.errors import JaxblockError, listing

BETTER, WORSE = "uniformly better", "worse for large rho"
NOTHING, TOO_FEW = "no inter-block information", "multiplicity below 3: intra-block"
EQUAL = 1e-9  # of efficiency factors, and of a contrast's shares


def shah_variance_ratio(rho: ArrayLike, *, p: ArrayLike, e0: ArrayLike, c: ArrayLike) -> float | np.ndarray:
    """Equation (3.11): the variance of the combined estimator over that of the intra-block one. Arguments broadcast.

    Parameters
    ----------
    rho
        The true ratio of inter-block to intra-block variance, 1 + kσ_b²/σ². From 1 to infinity.
    p
        The multiplicity of the eigenvalue φ of NN', above 2.
    e0
        The degrees of freedom of the intra-block error.
    c
        (rk − φ)/φ, which is E / (1 − E) for a contrast with efficiency factor E.

    Returns
    -------
    numpy.ndarray
        The ratio, in the shape of the arguments. Below 1, combining gains.

    Raises
    ------
    JaxblockError
        If an argument is outside its range.

    Examples
    --------
    >>> import jaxblock as jb
    >>> jb.classical.shah_variance_ratio([1, 5], p=6, e0=8, c=3.5).round(3).tolist()
    [0.815, 0.978]
    """
    try:
        rho, p, e0, c = np.broadcast_arrays(*(np.asarray(each, float) for each in (rho, p, e0, c)))
    except (TypeError, ValueError):
        raise JaxblockError("rho, p, e0 and c must be numbers, or arrays that broadcast together.") from None
    if not (rho >= 1).all():
        raise JaxblockError("rho must be at least 1: it is the inter-block variance over the intra-block variance.")
    for name, values, least in (("p", p, 2), ("e0", e0, 0), ("c", c, 0)):
        if not (np.isfinite(values) & (values > least)).all():
            raise JaxblockError(f"Shah's variance needs a finite {name} above {least}.")
    spread = 1 + c * np.minimum(rho, 1e100)
    big = spread / (1 + c)
    x = p / (p + e0 * big)
    a, b = p / 2, e0 / 2
    added = big * (big - 2) * betainc(a + 1, b, x)
    added -= 2 * betainc(b + 1, a, 1 - x)
    weight = p * (e0 + 2) / (e0 * (p - 2))
    added += weight * betainc(b + 2, a - 1, 1 - x)
    return (1 + added / spread)[()]


def combined_covariance(contrasts: Contrasts, y: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Of `shah_effects`: (3.11) at each eigenvalue's ρ*, with (2.17), by which canonical contrasts are uncorrelated."""
    reduced = contrasts.reduced
    spectrum = shah.spectrum_of(contrasts)
    used, values = spectrum.used, spectrum.values[spectrum.used]
    c = values / (spectrum.block_size - values)
    rho = shah.rho_by_contrast(contrasts, y)[used]
    error_df = contrasts.error_df
    # What adjusting for blocks adds to the least-squares variance, as a share of what it adds within blocks.
    shares = np.ones(len(used))
    shares[used] = shah_variance_ratio(rho, p=spectrum.alike.sum(1)[used], e0=error_df, c=c) * (1 + c) - c
    slopes = reduced.bias @ reduced.to_contrasts.T
    confounded = reduced.bias - slopes @ reduced.loadings  # the general mean and replicates carry block effects
    within = reduced.least_squares.solve(np.eye(len(slopes))) + slopes * shares @ slopes.T
    return variances[1] * within + variances[0] * confounded @ confounded.T


def _judged(efficiency: float, p: int, e0: int) -> str:
    if efficiency > 1 - EQUAL:
        return NOTHING
    if p <= 2:
        return TOO_FEW
    return BETTER if (p - 4) * (e0 - 2) >= 8 else WORSE  # Theorem 3.1


def estimated_roots(contrasts: Contrasts, y: np.ndarray) -> pd.DataFrame:
    """Each eigenvalue with inter-block information, its ρ*, and the variance ratio at that ρ*."""
    spectrum = shah.spectrum_of(contrasts)
    rho = shah.rho_by_contrast(contrasts, y)
    firsts = np.unique(spectrum.alike.argmax(1)[spectrum.alike.any(1)])
    e0 = int(contrasts.error_df)
    table = pd.DataFrame({"efficiency": spectrum.values / spectrum.block_size, "p": spectrum.alike.sum(1), "rho": rho})
    table = _numbered(table.iloc[firsts].sort_values("efficiency"), e0)
    return table.assign(variance_ratio=_ratios(table, table["rho"].to_numpy(), e0), rho=table["rho"].where(table.p > 2))


def _numbered(table: pd.DataFrame, e0: int) -> pd.DataFrame:
    efficiency = table["efficiency"]
    table = table.assign(
        c=efficiency / (1 - efficiency.where(efficiency <= 1 - EQUAL)),
        verdict=[_judged(each, p, e0) for each, p in zip(efficiency, table["p"], strict=True)],
    )
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="root"))


def _ratios(roots: pd.DataFrame, rho: Any, e0: int) -> np.ndarray:
    """For each eigenvalue, along the last axis. An eigenvalue that is not used keeps its intra-block variance."""
    used = roots["verdict"].isin([BETTER, WORSE]).to_numpy()
    ratios = shah_variance_ratio(rho, p=np.where(used, roots["p"], 3), e0=e0, c=np.where(used, roots["c"], 1))
    return np.where(used, ratios, 1.0)


@dataclass(frozen=True, eq=False, repr=False)
class ShahVerdict:
    """What `shah_verdict` returns. A contrast is a dict of weights by treatment, or a sequence in their order."""

    design: DesignClass
    e0: int
    roots: pd.DataFrame  # efficiency, p, phi, c, verdict, and which contrasts where they have a name
    contrasts: pd.DataFrame  # the canonical contrasts, a row each, indexed by eigenvalue
    _replications: np.ndarray

    @property
    def class_d1(self) -> bool:
        """Whether just one eigenvalue has inter-block information, so that one ρ* serves every contrast (section 4)."""
        return int((self.roots["verdict"] != NOTHING).sum()) == 1

    @property
    def uniformly_better(self) -> bool:
        """Whether every contrast with inter-block information is improved at every ρ."""
        return set(self.roots["verdict"]) - {NOTHING} == {BETTER}

    def _shares(self, contrast: Any) -> np.ndarray:
        """Of the contrast's intra-block variance, by eigenvalue."""
        weights = contrast_weights(contrast, self.contrasts.columns)[1]
        tolerance = EQUAL * np.abs(weights).sum()
        if len(weights) != 1 or abs(weights.sum()) > tolerance:
            raise JaxblockError("Give one contrast: weights on the treatments that add up to zero.")
        squares = (self.contrasts @ (weights[0] / self._replications)) ** 2
        variances = (squares.groupby(level="root").sum() / self.roots["efficiency"]).to_numpy()
        return variances / variances.sum()

    def improves(self, contrast: ArrayLike) -> bool:
        """Whether Theorem 3.1 guarantees this contrast a smaller variance than the intra-block one at every ρ.

        Parameters
        ----------
        contrast
            A dict of weights by treatment, or a sequence in their order.

        Returns
        -------
        bool
            True if it does.

        Raises
        ------
        JaxblockError
            If a treatment is unknown, or the weights are no contrast.

        Examples
        --------
        >>> import jaxblock as jb
        >>> verdict = jb.classical.shah_verdict(jb.layouts.bib(treatments=13, block_size=4, seed=1))
        >>> verdict.improves({"T01": 1, "T02": -1})
        True
        """
        verdicts = set(self.roots["verdict"][self._shares(contrast) > EQUAL])
        return BETTER in verdicts and WORSE not in verdicts

    def variance_ratio(self, contrast: ArrayLike, rho: ArrayLike) -> float | np.ndarray:
        """The exact variance of the combined estimator of a contrast over that of the intra-block one: (2.17).

        Parameters
        ----------
        contrast
            A dict of weights by treatment, or a sequence in their order.
        rho
            True ratios of the inter-block to the intra-block variance, from 1.

        Returns
        -------
        numpy.ndarray
            A value for each ρ.

        Raises
        ------
        JaxblockError
            If a treatment is unknown, the weights are no contrast, or ρ is below 1.

        Examples
        --------
        >>> import jaxblock as jb
        >>> verdict = jb.classical.shah_verdict(jb.layouts.bib(treatments=13, block_size=4, seed=1))
        >>> verdict.variance_ratio({"T01": 1, "T02": -1}, [1, 5]).round(3).tolist()
        [0.828, 0.968]
        """
        return _ratios(self.roots, np.asarray(rho)[..., None], self.e0) @ self._shares(contrast)

    def _sections(self) -> list[Section]:
        verdicts = set(self.roots["verdict"])
        if self.uniformly_better:
            outcome = "Every contrast with inter-block information is improved, whatever rho is."
        elif BETTER in verdicts:
            outcome = f"The contrasts of the eigenvalues marked {BETTER!r} are improved, whatever rho is."
        else:
            outcome = "No contrast is improved for every rho."
        head = f"Design: {self.design}\nIntra-block error df: {self.e0}. Class D1: {'yes' if self.class_d1 else 'no'}."
        return [head, ("Eigenvalues of NN'", self.roots), outcome]

    def __repr__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return as_html(self._sections())


def _named_contrasts(trial: Trial, efficiencies: np.ndarray, multiplicities: np.ndarray) -> list[str]:
    """Section 5: contrasts within a balanced group belong to the eigenvalue r − λᵢᵢ."""
    if len(efficiencies) == 1:
        return ["all"]
    concurrences = trial.evaluation.concurrences.to_numpy()
    replications = sizes(trial.treatments)
    groups = balanced_groups(concurrences)
    size = sizes(trial.blocks[0])[0]
    own = np.array([1 - (concurrences[i, i] - concurrences[i, j]) / (replications[i] * size) for i, j, *_ in groups])
    names = []
    partition = sum(map(len, groups)) == len(replications)
    for efficiency, p in zip(efficiencies, multiplicities, strict=True):
        inside = [group for group, each in zip(groups, own, strict=True) if abs(each - efficiency) < EQUAL]
        listed = listing((f"{{{listing(trial.levels[group], 4)}}}" for group in inside), 2)
        name = f"within {'groups' if partition and len(inside) == len(groups) else listed}"
        within_df = sum(len(group) - 1 for group in inside)
        others = ", and others" if p > within_df else ""
        names.append(name + others if inside else "between groups" * partition)
    return names


def require_connected(trial: Trial) -> None:
    if not trial.evaluation.connected:
        raise JaxblockError(
            "Shah's method improves on intra-block estimates, and this design is disconnected, so some contrasts have "
            'none. Use ⟦method="reml"⟧, or take each connected set of treatments on its own.'
        )


def shah_verdict(
    data: Table, treatment: str = "treatment", block: str = "block", replicate: str | None = None
) -> ShahVerdict:
    """Which contrasts of a connected layout with equal blocks Shah's estimator improves for every ρ (Theorem 3.1).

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
    ShahVerdict
        A `ShahVerdict`. Print it for a summary.

    Raises
    ------
    JaxblockError
        If blocks are unequal, or the layout is disconnected.

    Examples
    --------
    >>> import jaxblock as jb
    >>> jb.classical.shah_verdict(jb.layouts.bib(treatments=13, block_size=4, seed=1)).uniformly_better
    True
    """
    trial = read_trial(data, treatment, block, replicate)
    replications, counts = sizes(trial.treatments), sizes(trial.blocks[0])
    if len(trial.blocks) > 1 or np.ptp(counts):
        raise JaxblockError("Shah's theorem needs one factor of blocks, all of one size. Compare methods by jb.study.")
    require_connected(trial)
    by_replicate = trial.treatments.cross(trial.replicates, np.ones(replications.sum()))
    if (by_replicate * replications.sum() != np.outer(replications, by_replicate.sum(0))).any():
        raise JaxblockError("Shah's theorem needs replicates that hold the treatments alike. Leave out ⟦replicate=⟧.")
    e0 = int(replications.sum()) - len(counts) - len(replications) + 1
    if e0 < 1:
        raise JaxblockError("Shah's theorem needs an intra-block error, and this layout has none. Add replicates.")
    factors, contrasts = trial.canonical_contrasts
    starts = np.append(True, np.diff(factors) > EQUAL)
    members = np.cumsum(starts)
    efficiency = factors[starts]
    p = np.bincount(members)[1:]
    phi = np.nan if np.ptp(replications) else np.round(replications[0] * counts[0] * (1 - efficiency), 10)
    roots = _numbered(pd.DataFrame({"efficiency": efficiency, "p": p, "phi": phi}), e0)
    roots["contrasts"] = _named_contrasts(trial, efficiency, p)
    return ShahVerdict(describe(trial), e0, roots, contrasts.set_axis(pd.Index(members, name="root")), replications)
