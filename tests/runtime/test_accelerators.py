"""What can be shown without an accelerator: programs lower for one, and float32 gives the float64 answer."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.batches.kernel import Program, run_chunk
from jaxblock.batches.stages import Fitting, PerRow, Shared
from jaxblock.core.solvers.methods import NAMED
from jaxblock.core.solvers.objectives.problem import options_for
from jaxblock.core.systems.spectral.missing_plots import CompleteDesign
from jaxblock.model.design import model_of
from tests import oracle, trials

DATA = oracle.unbalanced_trial(3).assign(position=np.arange(48))
Y = DATA["y"].to_numpy()
MODELS = {
    "canonical": ("~ gen + (1|a)", {}),
    "dense": ("~ gen + (1|a) + (1|b)", {}),
    "bordered": ("~ gen + (1|a) + (1|b)", {"algebra": "bordered"}),
    "general": ("~ gen + (1|a)", {"residual": "ar1(position)"}),
}
LOWERINGS = [("cuda", True), ("tpu", False)]


def design_for(algebra):
    formula, options = MODELS[algebra]
    design = jb.Design.from_formula(formula, DATA, **options)
    assert design.algebra == algebra
    return design


def lowered(function, arguments, platform):
    leaves, tree = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*tree.unflatten(leaves))))
    return jax.export.export(flat, platforms=[platform])(*map(jnp.asarray, leaves)).mlir_module()


def assert_stays_on_the_device(function, *arguments):
    for platform, x64 in LOWERINGS:
        with jax.enable_x64(x64):
            text = lowered(function, arguments, platform)
        assert not re.search("callback|lapack|infeed|outfeed|stablehlo.send", text)
        assert x64 or "f64" not in text
        assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def test_a_host_callback_would_be_found():
    with pytest.raises((AssertionError, NotImplementedError, ValueError), match=r"callback|lowering platform"):
        assert_stays_on_the_device(lambda y: jax.pure_callback(np.sort, jax.typeof(y), y), Y)


@pytest.mark.parametrize("algebra", MODELS)
@pytest.mark.slow
def test_every_backend_lowers(algebra):
    design = design_for(algebra)
    params = np.full(len(design.parameter_names), 0.5)

    def pure(design, y):
        slope = jax.grad(lambda y: jb.solve(design, y).params[0])(y)
        drawn = jb.simulate(jax.random.key(0), design, params)
        return (
            jb.reml_loglik(params, design, drawn),
            jb.score(params, design, y),
            jb.information(params, design, y),
            slope,
        )

    assert_stays_on_the_device(pure, design, Y)


@pytest.mark.parametrize("residual", ["ar1(col):ar1(row) + nugget", "exp(col, row)"])
def test_spatial_models_lower(residual):
    design = jb.Design.from_formula("~ gen + (1|a)", DATA, residual=residual)
    assert_stays_on_the_device(lambda design, y: jb.gls(jb.solve(design, y).params, design, y), design, Y)


def test_the_sparse_backend_lowers():
    design = jb.Design.from_formula("~ gen + (1|a) + (1|b)", DATA, algebra="sparse")
    assert_stays_on_the_device(lambda design, y: jb.gls(jb.solve(design, y).params, design, y), design, Y)


def test_derivatives_in_the_design_lower():
    codes = DATA["a"].factorize()[0]

    def total(weights, x, kinship):
        design = jb.Design.from_codes(random={"a": codes}, weights=weights, covariates={"x": x}, kinship={"a": kinship})
        return jb.gls(jb.solve(design, Y).params, design, Y).coef.sum()

    assert_stays_on_the_device(jax.grad(total, (0, 1, 2)), DATA["w"].to_numpy(), DATA["x"].to_numpy(), np.eye(8))


@pytest.mark.parametrize("solver", ["auto", *NAMED, "adam"])
def test_every_solver_lowers(solver):
    import optax

    solver = optax.adam(0.01) if solver == "adam" else solver
    assert_stays_on_the_device(lambda design, y: jb.solve(design, y, solver), design_for("dense"), Y)


@pytest.mark.parametrize(("algebra", "masked"), [("canonical", False), ("canonical", True), ("dense", True)])
def test_the_batch_kernel_lowers(algebra, masked):
    design = model_of(design_for(algebra))
    program = Program((Fitting(options_for(design, "auto", "reml", None, False, False), masked, True),), 4, 2)

    def kernel(design, y):
        return run_chunk(program, (Shared(design, None, 50),), PerRow(None, y), np.int32([2, 8]))

    assert_stays_on_the_device(kernel, design, np.tile(Y, (8, 1)))


def test_the_correction_for_missing_plots_lowers():
    design = model_of(design_for("dense"))
    program = Program((Fitting(options_for(design, "auto", "reml", None, False, False), most_missing=2),), 2)
    with jax.enable_x64():
        complete = CompleteDesign.of(design)

    def kernel(design, y, complete):
        return run_chunk(program, (Shared(design, None, 50, None, complete),), PerRow(None, y), np.int32([1, 2]))

    assert_stays_on_the_device(kernel, design, np.tile(Y, (2, 1)), complete)


def assert_float32_agrees(formula, data, **options):
    exact, single = (jb.fit(formula, data, precision=each, **options) for each in ("float64", "float32"))
    assert exact.converged and single.converged
    assert_allclose(single.variances, exact.variances, rtol=0, atol=1e-3 * exact.variances.sum())
    return exact, single


@pytest.mark.parametrize("shift", [0, 1e7])
@pytest.mark.parametrize("algebra", MODELS)
def test_float32_in_every_backend_and_far_from_zero(algebra, shift):
    formula, options = MODELS[algebra]
    exact, single = assert_float32_agrees(f"y {formula}", DATA.assign(y=Y + shift), **options)
    assert_allclose(single.coef, exact.coef, rtol=0, atol=1e-2)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("john.alpha", "yield ~ gen + rep + (1|rep:block)"),
        ("john.alpha", "yield ~ rep + (1|gen) + (1|rep:block)"),
        ("cochran.lattice", "y ~ trt + (1|rep) + (1|rep:row) + (1|rep:col)"),
    ],
)
def test_float32_on_real_trials(name, formula):
    assert_float32_agrees(formula, trials.shared(name))


def test_float32_on_simulated_trials():
    for seed in range(30):
        assert_float32_agrees("y ~ gen + x + (1|a) + (1|b)", oracle.unbalanced_trial(seed))
