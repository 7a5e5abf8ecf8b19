"""A study of each kind that 0.3.0 could store. That release left a finished and an unfinished folder of each."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxblock as jb
from tests.released.cases import kinship

REPLICATES = 600  # more than one block, so that a study can stop part way
BLOCKS = {"block": 0.5, "residual": 1}
# Their digests are of JAX's trace of the user's functions, which another release of JAX may spell differently.
WITH_OWN_FUNCTIONS = ("own_functions", "structure")
RECORDING_JAX = "0.9.2"


def field():
    """21 plots, which is no standard size: 7 treatments in 3 rows."""
    rng = np.random.default_rng(1)
    block, col = np.indices((3, 7)).reshape(2, -1)
    treatments = np.concatenate([rng.permutation([*"ABCDEFG"]) for _ in range(3)])
    return pd.DataFrame({"treatment": treatments, "block": block, "row": block, "col": col, "n": 4000})


def incomplete_blocks():
    return jb.layouts.bib(treatments=7, block_size=3, seed=1)


def missing():
    return incomplete_blocks(), BLOCKS, {"missing": 0.15, "estimators": ["reml", "intra-block"]}


def own_functions():
    def uniform(key, shape):
        return jax.random.uniform(key, shape, minval=-(3**0.5), maxval=3**0.5)

    weights = np.linspace(-1, 1, 7)
    statistics = {"trend": lambda found: found.effects @ weights, "largest": lambda found: jnp.max(found.y)}
    return incomplete_blocks(), BLOCKS, {"statistics": statistics, "distribution": {"block": uniform}}


def structure():
    distances = np.abs(np.arange(7)[:, None] - np.arange(7))
    decaying = jb.Structure(lambda p: p["v"] * 0.6**distances, {"v": jb.Parameter(kind="variance")})
    model = {"formula": "~ treatment + (1 | block)", "covariance": {"block": decaying}}
    return incomplete_blocks(), {"block[v]": 0.5, "residual": 1}, model


def correlated_field():
    variances = {"ar1(col)": 0.4, "residual": 1}
    return field(), variances, {"formula": "~ treatment", "residual": "id(row):ar1(col)"}


def relatives():
    model = {"formula": "~ (1 | treatment)", "kinship": {"treatment": kinship([*"ABCDEFG"]).round(6)}, "effects": 0}
    return field(), {"treatment": 200, "residual": 1}, model  # an estimate of zero would tie all treatments


def large_counts():
    return (
        field(),
        {"block": 0.2},
        {"formula": "~ treatment + (1 | block)", "family": "poisson", "mean": 6, "effects": 0.1},
    )


def has_the_recorded_counts():
    """Later releases of JAX keep the first count that their sampler accepts, where 0.9 kept the last."""
    with jax.enable_x64():
        return jax.random.poisson(jax.random.key(0), np.full(21, 403.4))[2] == 377


def many_trials():
    model = {"formula": "~ treatment + (1 | block)", "family": "beta_binomial", "weights": "n", "missing": 0.05}
    return field(), {"block": 0.2, "dispersion": 30}, model


KINDS = {
    each.__name__: each
    for each in (missing, own_functions, structure, correlated_field, relatives, large_counts, many_trials)
}


def study(kind, **options):
    layout, variances, own = KINDS[kind]()
    return jb.study(layout, variances, **({"effects": 1.0, "replicates": REPLICATES, "seed": 11} | own | options))
