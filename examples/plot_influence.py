"""Finds the plots on which a variety's mean most depends, from its gradient in the weights. The data are simulated."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxblock as jb

jax.config.update("jax_enable_x64", True)

book = jb.layouts.alpha(treatments=24, block_size=4, replicates=3, seed=1)
variety, rep, block = (pd.factorize(book[name], sort=True)[0] for name in ("treatment", "rep", "block"))
rng = np.random.default_rng(0)
y = 10 + rng.normal(size=24)[variety] + rng.normal(size=18)[block] + 0.5 * rng.normal(size=72)
y[np.flatnonzero(variety == 0)[0]] += 4  # a slip of the pen in one plot of the first variety


def first_mean(weights):
    """The adjusted mean of the first variety. The variances are estimated again, so their change counts too."""
    design = jb.Design.from_codes(fixed={"variety": variety, "rep": rep}, random={"block": block}, weights=weights)
    coef = jb.gls(jb.solve(design, y).params, design, y).coef
    return coef[0] + coef[-2:].sum() / 3  # the intercept, and the average of the three replicates


book["influence"] = jax.jit(jax.grad(first_mean))(jnp.ones(72))
ranked = book.sort_values("influence", key=np.abs, ascending=False)
print(ranked.head(5).round(3).to_string(index=False))
print("The plot with the slip comes first:", ranked.index[0] == np.flatnonzero(variety == 0)[0])
