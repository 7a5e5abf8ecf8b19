"""One small simulated trial for each kind of model. They are fitted on a device, and compiled for absent ones."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxblock.model.design import Design
from jaxblock.model.stacking import stack

TRIALS = 20


@dataclass(frozen=True, eq=False)
class ExampleModel:
    formula: str
    data: pd.DataFrame  # with one response
    truth: dict[str, float]  # parameters for a study
    options: dict[str, Any] = field(default_factory=dict)
    fixed: str = "gen"  # a factor with means
    random: str = "block"  # a term with predictions
    share_of_rows: float = 1.0  # a slower model is checked on a smaller batch

    @property
    def is_small(self) -> bool:
        """So that many such designs can be stacked."""
        return len(self.data) < 500

    def design(self) -> Design:
        return Design.from_formula(self.formula, self.data, **self.options)

    def copies(self, count: int) -> Design:
        """As a batch of designs, of which the library does not know that they are alike."""
        two = stack([self.design()] * 2)
        return jax.tree.map(lambda leaf: np.broadcast_to(leaf[0], (count, *leaf.shape[1:])), two)

    def responses(self, count: int, missing: float = 0.0) -> np.ndarray:
        """The trial's own, with more noise in each row, and this share of its plots lost."""
        rng = np.random.default_rng(1)
        drawn = self.data["y"].to_numpy() + rng.normal(0, 0.5, (count, len(self.data)))
        if "family" in self.options:
            drawn = _in_range(
                self.options["family"], self.data["latent"].to_numpy() + drawn - self.data["y"].to_numpy(), rng
            )
        return np.where(rng.random(drawn.shape) < missing, np.nan, drawn)


def _with_response(data: pd.DataFrame, *factors: str) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    y = 20 + rng.normal(size=len(data))
    for factor in factors:
        codes = data[factor].factorize()[0]
        y += rng.normal(size=codes.max() + 1)[codes]
    return data.assign(y=y)


def _alpha() -> pd.DataFrame:
    """24 entries in 3 replicates of 6 blocks, on a field of 12 rows by 6 columns."""
    rng = np.random.default_rng(0)
    plot = np.arange(72)
    entries = np.concatenate([rng.permutation(24) for _ in range(3)])
    labels = pd.DataFrame({"gen": entries, "rep": plot // 24, "block": plot // 4}).astype(str)
    data = _with_response(labels, "gen", "block").assign(row=plot // 6, col=plot % 6, x=rng.normal(size=72))
    return data.assign(y=data["y"] + data["x"] * rng.normal(size=18)[plot // 4])


def _in_range(family: str, latent: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Responses that the family can have."""
    p = 1 / (1 + np.exp(-latent))
    if family in ("binomial", "beta_binomial"):
        return rng.binomial(TRIALS, p) * 1.0
    if family in ("poisson", "negative_binomial"):
        return rng.poisson(TRIALS * np.exp(latent)) * 1.0
    return {"gamma": np.exp(latent), "beta": p}.get(family, 1.0 + np.digitize(latent, [-0.6, 0, 0.6]))


def _generalised(family: str, **truth: float) -> ExampleModel:
    data = _alpha()
    latent = (data["y"] - data["y"].mean()).to_numpy() / 2.5
    data = data.assign(latent=latent, y=_in_range(family, latent, np.random.default_rng(0)), n=TRIALS)
    options, response = {"family": family}, "y"
    if "binomial" in family and "negative" not in family:
        options = options | {"weights": "n"}
        response = "y / n"
    # With a few scores on three plots, some entries would have only the lowest.
    fixed = "rep" if family.startswith("ordinal") else "gen + rep"
    formula = f"{response} ~ {fixed} + (1|block)"
    first_factor = fixed.split()[0]
    return ExampleModel(formula, data, {"block": 0.25, **truth}, options, first_factor, "block", share_of_rows=0.05)


def _kinship() -> ExampleModel:
    markers = np.random.default_rng(2).normal(size=(24, 100))
    labels = [str(each) for each in range(24)]
    options = {"kinship": {"gen": pd.DataFrame(markers @ markers.T / 100, labels, labels)}}
    return ExampleModel("y ~ rep + (1|gen)", _alpha(), {"gen": 1, "residual": 1}, options, "rep", "gen")


def _field() -> ExampleModel:
    plot = np.arange(600)
    entries = np.random.default_rng(0).permutation(600) % 200
    data = pd.DataFrame(
        {"gen": entries.astype(str), "row": plot // 20, "col": plot % 20, "rep": (plot // 200).astype(str)}
    )
    truth = {"gen": 1, "ar1(col)": 0.3, "ar1(row)": 0.3, "residual": 1}
    options = {"residual": "ar1(col):ar1(row)"}
    return ExampleModel(
        "y ~ rep + (1|gen)", _with_response(data, "gen"), truth, options, "rep", "gen", share_of_rows=0.002
    )


def _series() -> ExampleModel:
    plot = np.arange(320)
    labels = pd.DataFrame({"gen": plot // 8, "env": plot % 4}).astype(str)
    data = _with_response(labels.assign(cell=labels["gen"] + ":" + labels["env"]), "gen", "gen", "cell")
    truth = {f"gen[{kind},{env}]": 1.0 for kind in ("specific", "loading1") for env in range(4)} | {"residual": 1}
    return ExampleModel("y ~ env + (0 + env|gen)", data, truth, {"covariance": {"gen": "fa(1)"}}, "env", "gen", 0.01)


def _pedigree() -> ExampleModel:
    """Ten generations of 200, each with 20 sires."""
    rng = np.random.default_rng(0)
    born = np.arange(1, 2001)
    before = np.maximum((born - 1) // 200 - 1, 0) * 200
    sire, dam = (np.where(born > 200, before + rng.integers(*span, 2000), 0) for span in ((1, 21), (21, 201)))
    records = pd.DataFrame({"animal": born[200:], "herd": rng.integers(0, 10, 1800).astype(str), "sire": sire[200:]})
    options = {"pedigree": {"animal": pd.DataFrame({"animal": born, "sire": sire, "dam": dam})}}
    data = _with_response(records, "herd", "sire")
    truth = {"animal": 1.0, "residual": 1.0}
    return ExampleModel("y ~ herd + (1|animal)", data, truth, options, "herd", "animal", share_of_rows=0.002)


KINDS: dict[str, Callable[[], ExampleModel]] = {
    "blocks": lambda: ExampleModel("y ~ gen + rep + (1|block)", _alpha(), {"block": 1, "residual": 1}),
    "crossed": lambda: ExampleModel(
        "y ~ rep + (1|gen) + (1|block)", _alpha(), {"gen": 1, "block": 1, "residual": 1}, fixed="rep"
    ),
    "slopes": lambda: ExampleModel(
        "y ~ rep + x + (1 + x|block)",
        _alpha(),
        {"block[Intercept]": 1, "block[x]": 1, "cor(block)[Intercept,x]": 0.2, "residual": 1},
        fixed="rep",
        share_of_rows=0.05,
    ),
    "ar1": lambda: ExampleModel(
        "y ~ rep + (1|gen)",
        _alpha(),
        {"gen": 1, "ar1(col)": 0.3, "ar1(row)": 0.3, "residual": 1},
        {"residual": "ar1(col):ar1(row)"},
        "rep",
        "gen",
        0.05,
    ),
    "kinship": _kinship,
    "series": _series,
    "field": _field,
    "pedigree": _pedigree,
    "binomial": lambda: _generalised("binomial"),
    "poisson": lambda: _generalised("poisson"),
    "negative_binomial": lambda: _generalised("negative_binomial", dispersion=5),
    "gamma": lambda: _generalised("gamma", dispersion=5),
    "beta": lambda: _generalised("beta", dispersion=20),
    "beta_binomial": lambda: _generalised("beta_binomial", dispersion=20),
    "ordinal": lambda: _generalised("ordinal(4)", **{"gap[2]": 1, "gap[3]": 1}),
}
