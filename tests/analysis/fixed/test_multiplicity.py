import re

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

from jaxblock.analysis.fixed import multiplicity
from jaxblock.analysis.fixed.letters import letter_display


@pytest.mark.parametrize("means", [3, 24, 300])
@pytest.mark.parametrize("df", [1, 2.5, 10, 35.5, 2000])
def test_the_studentized_range_equals_scipys(means, df):
    q = np.array([0.5, 3.5, 5.5, 7.0])
    found = multiplicity.studentised_tail(multiplicity.range_tail(means), q / np.sqrt(2), np.full(4, df))
    assert_allclose(found, scipy.stats.studentized_range.sf(q, means, df), rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize("df", [1, 3, 12, 200, np.inf])
def test_far_tails_for_two_means_are_students(df):
    t = np.array([0, 0.1, 2, 8, 20.0])
    found = multiplicity.studentised_tail(multiplicity.range_tail(2), t, np.full(5, df))
    assert_allclose(found, 2 * scipy.stats.t.sf(t, df), rtol=1e-4)


def test_critical_values_have_the_stated_tail():
    df = np.linspace(2, 60, 50)
    _, critical = multiplicity.adjusted(
        np.ones(50), df, 0.95, "tukey", multiplicity.Extreme(multiplicity.range_tail(10)), 2
    )
    assert_allclose(scipy.stats.studentized_range.sf(critical[::12] * np.sqrt(2), 10, df[::12]), 0.05, rtol=1e-5)


def test_dunnett_equals_the_multivariate_t():
    variances = 1 / np.array([2, 3, 3, 8, 20])
    covariance = np.diag(variances) + 1 / 4
    correlations = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    law = scipy.stats.multivariate_t(shape=correlations, df=9, seed=0)
    want = [1 - law.cdf(np.full(5, t), lower_limit=np.full(5, -t), maxpts=200_000) for t in (1.0, 2.5, 4.0)]
    found = multiplicity.studentised_tail(multiplicity.control_tail(covariance), np.array([1, 2.5, 4]), np.full(3, 9.0))
    assert_allclose(found, want, atol=1e-4)


@pytest.mark.parametrize("size", [1, 7, 40, 300])
def test_a_shared_letter_means_no_difference_when_errors_are_unequal(size):
    rng = np.random.default_rng(size)
    means, errors = np.sort(rng.normal(size=size)), rng.choice([0.02, 0.1, 0.5], size)
    alike = np.abs(means - means[:, None]) < 2 * np.hypot(errors, errors[:, None])
    letters = [set(re.findall(r"[a-zA-Z]\d*", each)) for each in letter_display(alike)]
    assert (np.array([[bool(a & b) for a in letters] for b in letters]) == alike).all()
