"""How often the highest maximum is found, on simulated unbalanced trials, against a dense search from many starts.

python -m benchmarks.optimum [--trials 2000]
"""

import argparse
import collections

import numpy as np
import pandas as pd

import jaxblock as jb
from tests import oracle


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    cases, seed = collections.defaultdict(list), options.first
    while sum(map(len, cases.values())) < options.trials:
        (data, terms), seed = oracle.ragged_trial(seed), seed + 1
        try:
            fit = jb.fit("y ~ C(gen)" + "".join(f" + (1|{term})" for term in terms), data)
        except jb.JaxblockError:  # a term with one level, or twins
            continue
        dense = (
            [*(oracle.same(data, term) for term in terms), np.eye(len(data))],
            oracle.indicators(data, "gen"),
            data["y"].to_numpy(),
        )
        cases[len(terms)].append((fit, dense, oracle.best_components(*dense)[0]))
    rows = {}
    for terms, group in sorted(cases.items()):
        fits, problems, best = zip(*group, strict=True)
        row = rows[f"{terms} terms"] = {
            "trials": len(group),
            "fit: not converged": sum(not fit.converged for fit in fits),
        }
        row["fit: below the highest"] = sum(fit.loglik < top - 1e-6 for fit, top in zip(fits, best, strict=True))
        designs, responses = [fit.design for fit in fits], [problem[2] for problem in problems]
        for label, multistart in (("batch", False), ("batch, multistart", True)):
            batch = jb.fit_batch(designs, responses, multistart=multistart)
            row[f"{label}: not converged"] = (~batch.converged).sum()
            row[f"{label}: below the highest"] = (batch.loglik < np.array(best) - 1e-6).sum()
            row[f"{label}: no local maximum"] = sum(
                not is_local_maximum(*each) for each in zip(batch.params, problems, strict=True)
            )
    print(pd.DataFrame(rows).to_string())


def is_local_maximum(params, problem):
    components, X, y = problem
    score, expected, average = oracle.derivatives(np.tensordot(params, components, 1), components, X, y)
    score, free = score / np.sqrt(expected.diagonal()), params > 0
    curved = np.linalg.eigvalsh((2 * average - expected)[np.ix_(free, free)]).min() > 0
    return curved and np.abs(np.where(free, score, np.maximum(score, 0))).max() < 1e-5


if __name__ == "__main__":
    main()
