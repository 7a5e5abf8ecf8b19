"""A first fit waits for the compiler, so the number and size of its programs are capped."""

import collections

import numpy as np
import pytest

import jaxblock as jb
from jaxblock.runtime import compilation
from tests import oracle

DATA = oracle.unbalanced_trial(0).assign(env=np.array([*"PQR"])[np.arange(48) % 3])


# The caps on lines are about one and a half times those of JAX 0.9.2, to leave room for other versions.
@pytest.mark.parametrize(
    ("terms", "options", "programs", "lines"),
    [
        ("(1|a)", {}, 2, 800),
        ("(1|a) + (1|b)", {}, 2, 700),
        ("(x|a)", {}, 2, 2200),
        ("(1|a)", {"residual": "ar1(col):ar1(row)"}, 2, 1800),
        ("(0 + env|a)", {"residual": "by(site)", "covariance": {"a": "fa(1)"}}, 2, 1800),
        ("(1|a) + (1|b)", {"algebra": "bordered"}, 7, 7800),
    ],
)
def test_a_whole_analysis_compiles_a_few_small_programs(terms, options, programs, lines, monkeypatch):
    sizes, with_effort = [], compilation.compile_with

    def measured(lowered, effort):
        sizes.append(len(lowered.as_text().splitlines()))
        return with_effort(lowered, effort)

    monkeypatch.setattr(compilation, "_PROGRAMS", collections.OrderedDict())
    monkeypatch.setattr(compilation, "compile_with", measured)
    fit = jb.fit(f"y ~ gen + {terms}", DATA, **options)
    assert fit.converged and "residual" in str(fit)
    fit.means("gen"), fit.anova(), fit.blups("a")
    assert 0 < len(sizes) <= programs and sum(sizes) <= lines, sizes
