"""The table of agreement: every kind of model, inside its range and at a bound, from every entry point and backend."""

import functools
import re

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from tests.agreement import dense
from tests.agreement.models import MODELS

CASES = {"inside": "converged", "bound": "boundary"}
HOLES = [3, 17, 40]
ENTRY_POINTS = ("fit", "batch", "batch with holes", "fit_each", "solve", "study", "float32", "float32 batch")
SLOW_TO_COMPILE = ("slope", "ar1 x ar1", "spline", "pedigree", "two traits", "factor-analytic")
RELATIVES = ("given inverse", "single step", "maternal")
BACKENDS = ("canonical", "dense", "bordered", "general", "sparse")
# The oracle's own search is good to about a millionth of a standard error.
CLOSE = {"rtol": 2e-5, "atol": 2e-5}
FLOAT32_SHARE = 1e-3  # of the total variance, as the manual states


@functools.cache
def response(name, case, holes=False):
    y = MODELS[name].draw(case)
    y[HOLES if holes else []] = np.nan
    return y


@functools.cache
def expected(name, case, holes=False):
    return dense.analyse(MODELS[name], response(name, case, holes))


def formula_of(model):
    return f"{'y' if model.traits == 1 else 'cbind(y, z)'} ~ {model.formula}"


def table_of(model, y):
    return model.data.assign(**dict(zip("yz", y.reshape(-1, model.traits).T, strict=False)))


def design_of(name):
    model = MODELS[name]
    return jb.Design.from_formula(formula_of(model), table_of(model, response(name, "inside")), **model.options)


def of_fit(model, fit):
    means, blups = fit.means("gen"), fit.blups(model.predicted)
    found = {"status": str(fit.status), "loglik": fit.loglik, "parameters": fit.parameters.to_dict()}
    found |= {"means": means["estimate"], "errors": means["std_error"]}
    return found | {"blups": blups["estimate"], "pev": blups["pev"]}


def by_fit(name, **options):
    model = MODELS[name]
    tables = {case: table_of(model, response(name, case)) for case in CASES}
    fits = {case: jb.fit(formula_of(model), tables[case], **options, **model.options) for case in CASES}
    return {case: of_fit(model, fit) for case, fit in fits.items()}


def by_fit_each(name):
    model = MODELS[name]
    data = pd.concat([table_of(model, response(name, case)).assign(trial=case) for case in CASES])
    fits = jb.fit_each(formula_of(model), data, by="trial", **model.options)
    return {case: of_fit(model, fits[case, trait]) for case, trait in fits}


def by_batch(name, holes=False, **options):
    model, responses = MODELS[name], [response(name, case, holes) for case in CASES]
    batch = jb.fit_batch(design_of(name), np.array(responses), means="gen", blups=model.predicted, **options)
    means, blups = batch.means["gen"], batch.blups[model.predicted]
    return {
        case: {
            "status": str(jb.Status(batch.status[row])),
            "loglik": batch.loglik[row],
            "parameters": dict(zip(batch.variance_names, batch.variances[row], strict=True)),
            "means": means.estimate[row],
            "errors": means.std_error[row],
            "blups": blups.estimate[row].ravel(),
            "pev": blups.std_error[row].ravel() ** 2,
        }
        for row, case in enumerate(CASES)
    }


def by_solve(name):
    """The pure functions give no adjusted errors, and predict only the levels that have plots."""
    model, design = MODELS[name], design_of(name)

    def analysis(y):
        solution = jb.solve(design, y)
        return solution, jb.gls(solution.params, design, y).blups

    with jax.enable_x64():
        solutions, blups = jax.vmap(analysis)(np.array([response(name, case) for case in CASES]))
    (predictions,) = (each for term, each in blups.items() if term.split("|")[-1] == model.predicted)
    found = {}
    for row, case in enumerate(CASES):
        named = dict(zip(design.parameter_names, np.asarray(solutions.params[row]), strict=True))
        # The parameters of an unstructured covariance are standard deviations and directions.
        unstructured = {each.split("[")[0][4:-1] for each in named if each.startswith("dir(")}
        unstructured |= {"a", "dam"} if name == "maternal" else set()
        parameters = {
            each: value**2 if each.split("[")[0] in unstructured else value
            for each, value in named.items()
            if not each.startswith(("dir(", "cor(a,dam)"))
        }
        status = str(jb.Status(int(solutions.status[row])))
        found[case] = {"status": status, "loglik": solutions.loglik[row], "parameters": parameters}
        found[case]["blups in the trial"] = np.ravel(predictions[row])
    return found


def by_study(name):
    """A study draws its own responses. They come back as statistics, and the first of each case goes to the oracle."""
    model = MODELS[name]
    statistics = {f"y{plot}": functools.partial(lambda plot, each: each.y[plot], plot) for plot in range(72)}
    statistics["spread"] = lambda each: each.covariance.trace()
    truth = model.reported(
        (0.1 * np.array(model.inside) + 0.9 * np.array(model.edge)) if name != "spline" else [0.01, 1]
    )
    options = {"formula": formula_of(model), "treatment": "gen", "statistics": statistics, **model.options}
    fits = jb.study(model.data, truth, replicates=16, keep=True, **options).fits
    found, centring = {}, np.eye(6) - 1 / 6
    for _, row in fits.iterrows():
        want = dense.analyse(model, row[list(statistics)[:72]].to_numpy(float))
        want |= {"effects": centring @ want["means"], "spread": np.trace(centring @ want["covariance"])}
        own = {"effects": row.iloc[-6:].to_numpy(float), "spread": row["spread"]}
        own["parameters"] = {each: row[each] for each in want["parameters"]}
        assert row["outcome"] == "ok"
        found.setdefault("inside" if want["status"] == "converged" else "bound", (own, want))
        if len(found) == len(CASES):
            return found
    raise AssertionError(f"no replicate is {CASES.keys() - found.keys()}")


COLUMNS = {
    "fit": by_fit,
    "batch": by_batch,
    "batch with holes": functools.partial(by_batch, holes=True),
    "float32": functools.partial(by_fit, precision="float32"),
    "float32 batch": functools.partial(by_batch, precision="float32"),
    "fit_each": by_fit_each,
    "solve": by_solve,
    "study": by_study,
    **{algebra: functools.partial(by_fit, algebra=algebra) for algebra in BACKENDS},
}


@functools.cache
def results(name, column):
    """Both cases at once, since they share their compiled programs."""
    return COLUMNS[column](name)


def cells():
    for name, model in MODELS.items():
        for column in (*ENTRY_POINTS, *model.backends):
            for case in CASES if (name, column) != ("two traits", "study") else ():
                is_slow = name in SLOW_TO_COMPILE and column not in (
                    "fit",
                    "fit_each",
                    "bordered",
                    "canonical",
                    "solve",
                )
                is_slow &= (name, column) not in {("slope", "batch"), ("ar1 x ar1", "batch"), ("pedigree", "sparse")}
                is_slow |= column == "study" and name != "one term"
                is_slow |= name in RELATIVES and column != "fit"
                yield pytest.param(name, column, case, marks=[pytest.mark.slow] * is_slow)


@pytest.mark.parametrize(("name", "column", "case"), list(cells()))
def test_a_cell_gives_the_analysis_of_the_dense_oracle(name, column, case):
    found = results(name, column)[case]
    found, want = found if column == "study" else (found, expected(name, case, column == "batch with holes"))
    assert want["status"] == CASES[case]
    want = want | {"blups in the trial": want["blups"][MODELS[name].Z.any(0)]}
    assert found.get("status", want["status"]) == want["status"]
    total = sum(value for each, value in want["parameters"].items() if not re.match("cor|ar1|.*loading", each))
    close = {"rtol": 0, "atol": FLOAT32_SHARE * total} if "float32" in column else CLOSE
    for parameter, value in found["parameters"].items():
        sign = np.sign(value * want["parameters"][parameter]) if "loading" in parameter else 1
        assert_allclose(sign * value, want["parameters"][parameter], err_msg=parameter, **close)
    for figure in found.keys() - {"status", "parameters"}:
        tolerances = {"atol": 1e-8, "rtol": 0} if figure == "loglik" and close is CLOSE else close
        assert_allclose(found[figure], want[figure], err_msg=figure, **tolerances)


def test_a_study_of_two_traits_is_refused_with_the_remedy():
    model = MODELS["two traits"]
    with pytest.raises(jb.JaxblockError, match="Give the traits a row each"):
        jb.study(model.data, model.reported(model.inside), formula=formula_of(model), treatment="gen")


@pytest.mark.parametrize(
    ("name", "algebra"),
    [("slope", "canonical"), ("slope", "dense"), ("crossed", "canonical"), ("ar1 x ar1", "bordered")],
)
def test_a_backend_that_does_not_apply_is_refused(name, algebra):
    with pytest.raises(jb.JaxblockError, match="Leave algebra= out"):
        by_fit(name, algebra=algebra)
