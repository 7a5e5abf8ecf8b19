"""A spread of models, with every backend, method and kind of table, whose results the first release recorded."""

import contextlib
import io
import json
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxblock as jb
from jaxblock.cli import main
from tests import oracle, trials

CASES = {}
TRIAL = oracle.unbalanced_trial(1)
SPLIT_PLOT = "yield ~ Variety * N + (1 | Block/Variety)"


def case(function):
    CASES[function.__name__] = function
    return function


def plain(value):
    """Tables, arrays and numbers as what JSON holds."""
    if isinstance(value, pd.DataFrame):
        return {"index": plain(value.index), **{str(name): plain(value[name].to_numpy()) for name in value}}
    if isinstance(value, pd.Series):
        return dict(zip(plain(value.index), plain(value.to_numpy()), strict=True))
    if isinstance(value, pd.Index):
        return [str(label) for label in value]
    if isinstance(value, dict):
        return {name: plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple) or np.ndim(value):
        return [plain(each) for each in (np.asarray(value) if isinstance(value, jax.Array) else value)]
    if isinstance(value, str):
        return value
    return None if pd.isna(value) else float(f"{float(value):.12g}")


def estimates(fit):
    names = ("parameters", "loglik", "reml_criterion", "aic", "bic", "n_obs", "status", "coef")
    return {name: getattr(fit, name) for name in names}


def analysis(fit, factor, term):
    return estimates(fit) | {
        "algebra": fit.design.algebra,
        "parameter_names": fit.design.parameter_names,
        "components": fit.components,
        "errors": np.sqrt(np.diag(fit.vcov)),
        "means": fit.means(factor),
        "anova": fit.anova(),
        "blups": fit.blups(term),
        "fitted": fit.fitted.iloc[:12],
        "studentized": fit.studentized_residuals.iloc[:12],
    }


def kinship(labels):
    markers = np.random.default_rng(3).binomial(2, 0.4, (len(labels) + 2, 30))
    return jb.genomic_kinship(pd.DataFrame(markers, index=[*labels, "new1", "new2"]))


@case
def every_table():
    data = trials.unbalanced_oats()
    fit = jb.fit(SPLIT_PLOT, data)
    return analysis(fit, "N", "Block") | {
        "cv": fit.cv,
        "letters": fit.means("N", by="Variety", letters=True),
        "satterthwaite": fit.anova("satterthwaite"),
        "sequential": fit.anova(kind="sequential"),
        "asymptotic": fit.means("Variety", ddf="asymptotic"),
        "tukey": fit.pairs("N"),
        "dunnett": fit.pairs("N", control="0.0"),
        "holm": fit.pairs("Variety", adjust="holm"),
        "contrast": fit.contrast("N", {"linear": [-3, -1, 1, 3]}),
        "joint": fit.contrast("N", [[-3, -1, 1, 3], [1, -1, -1, 1]], joint=True),
        "sed": fit.sed("N").matrix,
        "lsd": fit.sed("N").lsd,
        "pev": fit.pev("Block"),
        "delta": fit.delta(lambda v: v["Block"] / sum(v.values())),
        "profile": fit.confint(["Block", "Block/residual"]),
        "wald": fit.confint(method="wald"),
        "bootstrap": fit.confint(method="bootstrap", replicates=50),
        "lrt": fit.lrt("Block:Variety", replicates=50),
        "predict": fit.predict(trials.oats().iloc[:8], random="Block"),
        "marginal": fit.marginal_residuals.iloc[:8],
    }


@case
def backends():
    models = [("a", "canonical"), ("ab", "dense"), ("ab", "bordered"), ("ab", "general")]
    results = {}
    for terms, algebra in models:
        formula = "y ~ gen + x" + "".join(f" + (1 | {term})" for term in terms)
        results[algebra] = analysis(jb.fit(formula, TRIAL, weights="w", algebra=algebra), "gen", "a")
    return results


@case
def methods():
    data, formula = trials.cunningham_henderson(), "y ~ treatment + (1 | block)"
    names = ("ml", "henderson1", "henderson3", "yates", "cunningham-henderson", "minque")
    formulas = {name: "y ~ (1 | treatment) + (1 | block)" if name == "henderson1" else formula for name in names}
    results = {name: estimates(jb.fit(formulas[name], data, method=name)) for name in names}
    start = {"block": 1.0, "residual": 1.0}
    for solver in ("fisher", "gauss-newton"):
        results[solver] = jb.fit(formula, data, solver=solver, start=start).history.iloc[:4]
    return results


@case
def bounds():
    dyes = trials.r_data("lme4", "Dyestuff2")
    held = jb.fit("y ~ gen + (1 | a)", TRIAL, weights="w", hold={"residual": 1.0})
    return {
        "zero": estimates(jb.fit("Yield ~ (1 | Batch)", dyes)),
        "negative": estimates(jb.fit("Yield ~ (1 | Batch)", dyes, negative=True)),
        "held": estimates(held) | {"means": held.means("gen")},
    }


@case
def heritabilities():
    fit = jb.fit("y ~ x + (1 | gen) + (1 | a)", TRIAL)
    related = jb.fit("y ~ x + (1 | a)", TRIAL, kinship={"a": kinship(sorted(set(TRIAL["a"])))})
    results = {kind: fit.heritability("gen", kind) for kind in ("cullis", "piepho", "standard")}
    return results | {"kinship": estimates(related), "blups": related.blups("a"), "of_a": related.heritability("a")}


@case
def slopes():
    sleep = trials.r_data("lme4", "sleepstudy")
    fit = jb.fit("Reaction ~ Days + (Days | Subject)", sleep)
    uncorrelated = jb.fit("Reaction ~ Days + (Days || Subject)", sleep)
    with jax.enable_x64():
        params = jb.solve(fit.design, sleep["Reaction"]).params
        elsewhere = jb.reml_loglik([20.0, 5.0, 0.3, 600.0], fit.design, sleep["Reaction"])
    return estimates(fit) | {
        "components": fit.components,
        "anova": fit.anova(),
        "blups": fit.blups("Subject").iloc[:6],
        "params": params,
        "elsewhere": elsewhere,
        "uncorrelated": estimates(uncorrelated),
    }


@case
def factor_analytic():
    """Simulated: 30 genotypes in 4 environments, with two plots each."""
    rng = np.random.default_rng(5)
    gen, env = np.repeat(np.arange(30), 8), np.tile(np.repeat(np.arange(4), 2), 30)
    effects = np.outer(rng.normal(size=30), [1.5, 1, 0.8, 1.2]) + rng.normal(0, 0.8, (30, 4))
    y = effects[gen, env] + rng.normal(0, 0.5 + 0.1 * env)
    data = pd.DataFrame({"gen": gen, "env": [f"E{each}" for each in env], "y": y})
    fit = jb.fit("y ~ env + (0 + env | gen)", data, covariance={"gen": "fa(1)"}, residual="by(env)")
    return estimates(fit) | {"blups": fit.blups("gen").iloc[:8]}


@case
def spatial():
    wheat = trials.r_data("nlme", "Wheat2").rename(columns={"latitude": "row", "longitude": "col"})
    fit = jb.fit("yield ~ Block + (1 | variety)", wheat, factors="Block", residual="ar1(col):ar1(row)")
    place = wheat[["row", "col"]].to_numpy()
    distance = np.linalg.norm(place[:, None] - place, axis=-1)
    exponential = jb.Structure(
        lambda p: p["variance"] * jnp.exp(-distance / p["range"]),
        {"variance": jb.Parameter(kind="variance"), "range": jb.Parameter(5.0, lower=0.1, upper=100)},
    )
    return analysis(fit, "Block", "variety") | {
        "nugget": estimates(jb.fit("yield ~ 1", wheat, residual="ar1(col):ar1(row) + nugget")),
        "own": estimates(jb.fit("yield ~ 1", wheat, residual=exponential)),
    }


@case
def pure_functions():
    design, y = jb.Design.from_formula("~ gen + x + (1 | a) + (1 | b)", TRIAL), TRIAL["y"].to_numpy()
    field = jb.Design.from_formula("~ gen + (1 | a)", TRIAL, residual="ar1(col):ar1(row)")
    params, key = np.array([0.7, 0.2, 1.3]), jax.random.key(1)
    with jax.enable_x64():
        return {
            "loglik": jb.reml_loglik(params, design, y),
            "score": jb.score(params, design, y),
            "information": [jb.information(params, design, y, kind) for kind in ("expected", "observed", "average")],
            "solve": jb.solve(design, y).params,
            "gradient": jax.grad(lambda y: jb.solve(design, y).params[0])(y)[:6],
            "draws": jb.simulate(key, design, params, 2, distribution={"a": "t(5)"}, first=3)[:, :6],
            "spatial_draws": jb.simulate(key, field, [0.5, 0.4, 0.2, 1.0])[:6],
        }


@case
def batches():
    rng = np.random.default_rng(2)
    codes = {name: pd.factorize(TRIAL[name])[0] for name in ("gen", "a")}
    responses = rng.normal(size=(4, 48)) + rng.normal(size=(4, 8))[:, codes["a"]]
    responses[1, [3, 17]], responses[2] = np.nan, 1.0
    one = jb.Design.from_codes({"gen": codes["gen"]}, {"a": codes["a"]})
    many = jb.Design.from_codes({"gen": codes["gen"]}, {"a": rng.integers(0, 6, (4, 48))})
    names = ("params", "loglik", "status", "coef", "std_errors", "coefficient_names")
    found = {"one": jb.fit_batch(one, responses, coefficients=True), "many": jb.fit_batch(many, responses)}
    return {kind: {name: getattr(batch, name) for name in names} for kind, batch in found.items()}


def lattice():
    """Simulated."""
    rng, book = np.random.default_rng(4), jb.layouts.square_lattice(treatments=9, replicates=3, seed=1)
    return book.assign(y=rng.normal(size=27) + 2 * rng.normal(size=9)[pd.factorize(book["block"])[0]])


@case
def recovery():
    results = {}
    for method in ("reml", "shah"):
        results[method] = jb.recover(lattice(), "y", "treatment", "block", "rep", method).tables()
    return results | {"efficiency": jb.layouts.evaluate(lattice()).efficiency_factor}


@case
def command():
    """Version 1 of the command's JSON."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as printed:
        trials.unbalanced_oats().to_csv(Path(folder) / "oats.csv", index=False)
        options = ["--factors", "N", "--means", "N", "--pairs", "Variety", "--anova", "--blups", "Block", "--json"]
        main(["fit", str(Path(folder) / "oats.csv"), SPLIT_PLOT, *options])
    document = json.loads(printed.getvalue())
    del document["jaxblock_version"]
    return document


def study(**options):
    """The study whose folders are kept."""
    layout = jb.layouts.bib(treatments=7, block_size=3, seed=1)
    settings = {"effects": [0, 1.5], "estimators": ["reml", "intra-block"], "replicates": 1100, "seed": 7}
    return jb.study(layout, {"block": 0.5, "residual": 1}, **(settings | options))
