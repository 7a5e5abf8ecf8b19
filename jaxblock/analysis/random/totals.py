"""Sums of fixed and random effects, l'β + m'u, with the errors of their predictions."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.random.effects import RandomEffects
from jaxblock.core.linalg.effects import entries, spans

MOST_ELEMENTS = 2**22  # of the vectors that are solved for together


@dataclass(frozen=True, eq=False)
class Totals:
    terms: list[RandomEffects]
    weights: list[sparse.csr_array]  # m: (totals, the term's effects in the trial)
    unseen: np.ndarray  # the variance of any of their effects that no plot has

    def with_sums(self, groups: sparse.csr_array) -> "Totals":
        """Followed by sums of them."""
        weights = [sparse.vstack([each, groups @ each], format="csr") for each in self.weights]
        return Totals(self.terms, weights, np.append(self.unseen, groups @ self.unseen))

    @property
    def predictions(self) -> np.ndarray:
        return np.sum(
            [own @ term.working_predictions.ravel() for term, own in zip(self.terms, self.weights, strict=True)], 0
        )

    def variances(self, analysis: Analysis, fixed: sparse.csr_array | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Of m'u, and of the error in predicting l'β + m'u. `fixed` holds l.

        With c = ZGm, the second is l'Φl + m'Gm - c'Pc - 2l'β̂(c), where β̂(c) is the GLS estimate for the response c.
        """
        count = len(self.unseen)
        effects = analysis.model.covariance.effects
        designs = [_as_sparse(analysis, term.index) for term in self.terms]
        longest = max(*designs[0].shape, sum(each.size for each in effects))
        step = min(count, max(MOST_ELEMENTS // longest, 1))
        prior = self.unseen.copy()
        explained = np.zeros(count)
        for start in range(0, count, step):
            rows = np.arange(start, start + step) % count  # the last call is as large as the others
            weights = [each[rows].toarray().T for each in self.weights]
            products = [term.covariance_times(each) for term, each in zip(self.terms, weights, strict=True)]
            with_plots = np.sum([design @ each for design, each in zip(designs, products, strict=True)], 0)
            estimates, sums = analysis.inference.effects_of_each(with_plots.T)
            prior[rows] = self.unseen[rows] + np.sum(
                [(a * b).sum(0) for a, b in zip(weights, products, strict=True)], 0
            )
            own_sums = (sums[:, spans(effects)[term.index]].T for term in self.terms)
            explained[rows] = np.sum([(a * b).sum(0) for a, b in zip(own_sums, products, strict=True)], 0)
            if fixed is not None:
                explained[rows] += 2 * (fixed[rows].toarray() * estimates).sum(1)
        of_fixed = 0 if fixed is None else analysis.variances_of(fixed, "asymptotic").covariance
        return prior, np.maximum(prior - explained + of_fixed, 0)


def _as_sparse(analysis: Analysis, term: int) -> sparse.csr_array:
    effect = analysis.model.covariance.effects[term]
    columns, values = entries([effect], len(effect.codes))
    used = (columns >= 0) & (values != 0)
    return sparse.csr_array((values[used], (np.nonzero(used)[0], columns[used])), (len(effect.codes), effect.size))
