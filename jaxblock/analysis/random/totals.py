"""The random parts m'u of sums of fixed and random effects, l'β + m'u, with the errors of their predictions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.random.effects import RandomEffects
from jaxblock.core.linalg.effects import entries, spans
from jaxblock.memory import require_memory

MOST_ELEMENTS = 2**22  # of the vectors that are solved for together


@dataclass(frozen=True, eq=False)
class Totals:
    """With c = ZGm, the error of l'β + m'u has the variance l'Φl + m'Gm - c'Pc - 2l'β̂(c).

    Here β̂(c) is the GLS estimate for the response c. So each total needs one solution of the fitted equations.
    """

    terms: list[RandomEffects]
    weights: list[sparse.csr_array]  # m: (totals, the term's own effects of all its individuals)
    unseen: sparse.csr_array  # (totals, any): weights on independent effects of variance 1 that no plot has

    @classmethod
    def of(cls, terms: list[RandomEffects], weights: list[sparse.csr_array], unseen: sparse.csr_array) -> "Totals":
        """Terms that share a covariance are taken together."""
        distinct = list({term.index: term for term in terms}.values())
        pairs = list(zip(terms, weights, strict=True))
        return cls(distinct, [sum(own for term, own in pairs if term.index == each.index) for each in distinct], unseen)

    @classmethod
    def summed(cls, parts: Sequence["Totals"]) -> "Totals | None":
        if not parts:
            return None
        terms, weights = ([own for each in parts for own in getattr(each, name)] for name in ("terms", "weights"))
        return cls.of(terms, weights, sparse.hstack([each.unseen for each in parts], "csr"))

    def combined(self, weights: sparse.csr_array) -> "Totals":
        return Totals(self.terms, [weights @ each for each in self.weights], weights @ self.unseen)

    @property
    def predictions(self) -> np.ndarray:
        parts = (own @ term.own_predictions.ravel() for term, own in zip(self.terms, self.weights, strict=True))
        return sum(parts, np.zeros(self.unseen.shape[0]))

    def variances(self, analysis: Analysis, fixed: sparse.csr_array | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Of m'u, and of the error in predicting l'β + m'u. `fixed` holds l."""
        prior = self.unseen.power(2).sum(1)
        errors = prior + (0 if fixed is None else analysis.variances_of(fixed, "asymptotic").covariance)
        for rows, products, left, estimates in self._solved(analysis):
            for weights, before, after in zip(self.weights, products, left, strict=True):
                own = weights[rows].toarray().T
                prior[rows] += (own * before).sum(0)
                errors[rows] += (own * after).sum(0)
            if fixed is not None:
                errors[rows] -= 2 * (fixed[rows].toarray() * estimates).sum(1)
        return prior, np.maximum(errors, 0)

    def covariance(self, analysis: Analysis, fixed: sparse.csr_array) -> np.ndarray:
        """Of those errors."""
        count = fixed.shape[0]
        require_memory(48 * count**2, f"The covariance of {count:,} predictions", "Compare fewer at a time.")
        errors = (self.unseen @ self.unseen.T).toarray() + analysis.matrices_of(fixed, "asymptotic").covariance
        for rows, _, left, estimates in self._solved(analysis):
            errors[:, rows] += sum(weights @ after for weights, after in zip(self.weights, left, strict=True))
            errors[:, rows] -= 2 * fixed @ estimates.T
        return (errors + errors.T) / 2

    def _solved(
        self, analysis: Analysis
    ) -> Iterator[tuple[np.ndarray, list[np.ndarray], list[np.ndarray], np.ndarray]]:
        """For some totals at a time: their rows; by term, Gm and Gm - GZ'Pc; and β̂(c)."""
        if not self.terms:
            return
        count, effects = self.unseen.shape[0], analysis.model.covariance.effects
        designs = [_as_sparse(analysis, term.index) for term in self.terms]
        longest = max(len(analysis.model.present), sum(each.shape[1] for each in self.weights))
        step = min(count, max(MOST_ELEMENTS // longest, 1))
        for start in range(0, count, step):
            rows = np.arange(start, min(start + step, count))
            products = [
                term.covariance_times(own[rows].toarray().T) for term, own in zip(self.terms, self.weights, strict=True)
            ]
            parts = zip(self.terms, designs, products, strict=True)
            with_plots = np.sum([design @ term.in_trial(product) for term, design, product in parts], 0)
            # The last call is as large as the others, and so needs no program of its own.
            solved = analysis.inference.effects_of_each(np.pad(with_plots.T, ((0, step - len(rows)), (0, 0))))
            estimates, sums = (each[: len(rows)] for each in solved)
            left = [
                product - term.covariance_times(term.among_all(sums[:, spans(effects)[term.index]].T))
                for term, product in zip(self.terms, products, strict=True)
            ]
            yield rows, products, left, estimates


def _as_sparse(analysis: Analysis, term: int) -> sparse.csr_array:
    effect = analysis.model.covariance.effects[term]
    columns, values = entries([effect], len(effect.codes))
    used = (columns >= 0) & (values != 0)
    return sparse.csr_array((values[used], (np.nonzero(used)[0], columns[used])), (len(effect.codes), effect.size))
