"""Every kind of model, on one simulated field of 72 plots."""

import numpy as np
import pandas as pd

import jaxblock as jb
from tests.agreement.dense import CORRELATION, FREE, VARIANCE, Model
from tests.oracle import indicators, same

PLOTS = 72
_rng, _plots = np.random.default_rng(0), np.arange(PLOTS)
FIELD = pd.DataFrame({"row": _plots // 8, "col": _plots % 8, "gen": [f"G{i % 6}" for i in _rng.permutation(PLOTS)]})
FIELD["a"] = [f"a{i % 12:02}" for i in _rng.permutation(PLOTS)]
FIELD["b"] = [f"b{i % 5}" for i in _rng.permutation(PLOTS)]
FIELD["line"], FIELD["env"] = [f"L{i // 6:02}" for i in _plots], [f"E{i % 3}" for i in _plots]
FIELD["x"], FIELD["w"] = _rng.permutation(PLOTS) % 9 / 4, _rng.uniform(0.5, 2, PLOTS)
FIELD["dam"] = [f"a{i % 12:02}" for i in _rng.permutation(PLOTS)]
IDENTITY, A, x = np.eye(PLOTS), indicators(FIELD, "a"), FIELD["x"].to_numpy()
LEVELS = sorted(set(FIELD["a"]))
ANY = ("bordered", "general", "sparse")


def _one_variance(name, Z, among, seeds, rest=IDENTITY, **more):
    return Model(
        data=FIELD,
        bounds=[VARIANCE] * 2,
        inside=[1, 1],
        edge=[0, 1],
        seeds=seeds,
        Z=Z,
        predicted=name,
        G=lambda t: t[0] * among,
        rest=lambda t: t[1] * rest,
        reported=lambda t: {name: t[0], "residual": t[1]},
        **more,
    )


def _unstructured(t):
    root = np.array([[t[0], 0], [t[1], t[2]]])
    return root @ root.T


def _of_two(owner, labels, matrix):
    named = {f"{owner}[{label}]": value for label, value in zip(labels, matrix.diagonal(), strict=True)}
    return named | {f"cor({owner})[{','.join(labels)}]": matrix[0, 1] / np.sqrt(matrix.diagonal().prod())}


def _by_level(Z, columns):
    return (Z[:, :, None] * columns[:, None, :]).reshape(len(Z), -1)


def _lags(name):
    return np.abs(np.subtract.outer(FIELD[name].to_numpy(), FIELD[name].to_numpy()))


def _spline_columns():
    """Of the natural cubic spline (Green and Silverman, 1994), whose nine knots are scaled to a range of 9."""
    gap = 9 / 8
    Q = np.diff(np.eye(9), 2, axis=0).T / gap
    R = gap * (4 * np.eye(7) + np.eye(7, k=1) + np.eye(7, k=-1)) / 6
    return indicators(FIELD, "x") @ Q @ np.linalg.inv(Q.T @ Q) @ np.linalg.cholesky(R)


def _kinship():
    """Singular, and with two levels that have no plots."""
    markers = np.random.default_rng(1).normal(size=(14, 9))
    labels = [*LEVELS, "new1", "new2"]
    return pd.DataFrame(markers @ markers.T / 9, labels, labels)


def _pedigree():
    """With its additive matrix by the tabular method. Parents come before their offspring."""
    labels = ["p0", "p1", "p2", *LEVELS]
    parents = [(-1, -1)] * 3 + [
        (0, 1),
        (0, 1),
        (0, 2),
        (1, -1),
        (-1, -1),
        (3, 4),
        (3, 5),
        (4, 6),
        (7, 7),
        (8, 9),
        (2, 5),
    ]
    parents.append((8, 12))
    matrix = np.zeros((16, 16))  # the last row is for an unknown parent
    for i, (sire, dam) in enumerate(parents):
        matrix[i, :i] = matrix[:i, i] = (matrix[sire, :i] + matrix[dam, :i]) / 2
        matrix[i, i] = 1 + matrix[sire, dam] / 2
    rows = [(label, *([*labels, None][each] for each in pair)) for label, pair in zip(labels, parents, strict=True)]
    return pd.DataFrame(rows, columns=["id", "sire", "dam"]), matrix[:15, :15]


KINSHIP, (PEDIGREE, ADDITIVE), SAME_B = _kinship(), _pedigree(), same(FIELD, "b")
EVERYONE, GENOTYPED = PEDIGREE["id"].tolist(), slice(8, 15)
A_INVERSE = np.linalg.inv(ADDITIVE)
_rows, _columns = np.nonzero(np.abs(np.tril(A_INVERSE)) > 1e-9)
INVERSE = {"row": _rows + 1, "column": _columns + 1, "value": A_INVERSE[_rows, _columns]}
GENOMIC = pd.DataFrame(KINSHIP.to_numpy()[:7, :7], EVERYONE[GENOTYPED], EVERYONE[GENOTYPED])


def _single_step():
    """H itself (Legarra, Aguilar and Misztal, 2009), with G blended and not tuned."""
    own = ADDITIVE[GENOTYPED, GENOTYPED]
    slopes = ADDITIVE[:, GENOTYPED] @ np.linalg.inv(own)
    return ADDITIVE + slopes @ (0.95 * (GENOMIC.to_numpy() - own)) @ slopes.T


def _maternal(t):
    matrix = _unstructured(t)
    correlation = matrix[0, 1] / np.sqrt(matrix.diagonal().prod())
    return {"a": matrix[0, 0], "dam": matrix[1, 1], "cor(a,dam)": correlation, "residual": t[3]}


ENVIRONMENTS, COLS, ROWS = ["E0", "E1", "E2"], _lags("col"), _lags("row")

MODELS = {
    "one term": _one_variance("a", A, np.eye(12), (0, 3), formula="gen + (1|a)", backends=("canonical", "dense", *ANY)),
    "crossed": Model(
        formula="gen + (1|a) + (1|b)",
        data=FIELD,
        bounds=[VARIANCE] * 3,
        inside=[1, 1, 1],
        edge=[1, 0, 1],
        seeds=(0, 0),
        predicted="a",
        Z=A,
        G=lambda t: t[0] * np.eye(12),
        rest=lambda t: t[1] * SAME_B + t[2] * IDENTITY,
        reported=lambda t: dict(zip(["a", "b", "residual"], t, strict=True)),
        backends=("dense", *ANY),
    ),
    "slope": Model(
        formula="gen + x + (1 + x|a)",
        data=FIELD,
        bounds=[FREE] * 3 + [VARIANCE],
        inside=[1.5, -0.3, 1.2, 1],
        edge=[1, 0.7, 0, 1],
        seeds=(0, 1),
        predicted="a",
        Z=_by_level(A, np.column_stack([np.ones(PLOTS), x])),
        G=lambda t: np.kron(np.eye(12), _unstructured(t)),
        rest=lambda t: t[3] * IDENTITY,
        reported=lambda t: _of_two("a", ["Intercept", "x"], _unstructured(t)) | {"residual": t[3]},
        covariate="x",
        backends=ANY,
    ),
    "weights": _one_variance(
        "a",
        A,
        np.eye(12),
        (0, 3),
        np.diag(1 / FIELD["w"]),
        formula="gen + (1|a)",
        options={"weights": "w"},
        backends=("canonical", *ANY),
    ),
    "ar1 x ar1": Model(
        formula="gen + (1|a)",
        data=FIELD,
        bounds=[VARIANCE, CORRELATION, CORRELATION, (1e-6, None)],
        inside=[1, 0.5, 0.3, 1],
        edge=[0, 0.5, 0.3, 1],
        seeds=(0, 0),
        predicted="a",
        Z=A,
        G=lambda t: t[0] * np.eye(12),
        rest=lambda t: t[3] * t[1] ** COLS * t[2] ** ROWS,
        reported=lambda t: dict(zip(["a", "ar1(col)", "ar1(row)", "residual"], t, strict=True)),
        options={"residual": "ar1(col):ar1(row)"},
        backends=("general",),
    ),
    "spline": _one_variance(
        "spl(x)",
        _spline_columns(),
        np.eye(7),
        (0, 0),
        formula="gen + spl(x)",
        covariate="x",
        backends=("canonical", "bordered", "general"),
    ),
    "kinship": _one_variance(
        "a",
        np.pad(A, ((0, 0), (0, 2))),
        KINSHIP.to_numpy(),
        (0, 0),
        formula="gen + (1|a)",
        options={"kinship": {"a": KINSHIP}},
        backends=("canonical", "dense", "bordered", "general"),
    ),
    "pedigree": _one_variance(
        "a",
        np.pad(A, ((0, 0), (3, 0))),
        ADDITIVE,
        (0, 3),
        formula="gen + (1|a)",
        options={"pedigree": {"a": PEDIGREE}},
        backends=("canonical", *ANY),
    ),
    "given inverse": _one_variance(
        "a",
        np.pad(A, ((0, 0), (3, 0))),
        ADDITIVE,
        (0, 3),
        formula="gen + (1|a)",
        options={"kinship": {"a": jb.Relationship.from_inverse(INVERSE, EVERYONE)}},
        backends=("canonical", "sparse"),
    ),
    "single step": _one_variance(
        "a",
        np.pad(A, ((0, 0), (3, 0))),
        _single_step(),
        (0, 3),
        formula="gen + (1|a)",
        options={"kinship": {"a": jb.Relationship.single_step(PEDIGREE, GENOMIC, tune=False)}},
        backends=("canonical", "sparse"),
    ),
    "maternal": Model(
        formula="gen + (1|a) + (1|dam)",
        data=FIELD,
        bounds=[FREE] * 3 + [VARIANCE],
        inside=[1.5, -0.3, 1.2, 1],
        edge=[1, 0.7, 0, 1],
        seeds=(0, 1),
        predicted="a+dam",
        Z=np.pad(np.stack([A, indicators(FIELD, "dam")], 2).reshape(PLOTS, -1), ((0, 0), (6, 0))),
        G=lambda t: np.kron(ADDITIVE, _unstructured(t)),
        rest=lambda t: t[3] * IDENTITY,
        reported=_maternal,
        options={"pedigree": {"a": PEDIGREE, "dam": PEDIGREE}, "covariance": {("a", "dam"): "us"}},
        backends=("bordered", "sparse"),
    ),
    "two traits": Model(
        formula="gen + (1|a)",
        data=FIELD,
        bounds=[FREE] * 6,
        inside=[1.2, 0.4, 1.2, 1, 0.3, 1],
        edge=[1, 0.8, 0, 1, 0.3, 1],
        seeds=(0, 1),
        predicted="a",
        Z=np.kron(A, np.eye(2)),
        G=lambda t: np.kron(np.eye(12), _unstructured(t)),
        rest=lambda t: np.kron(IDENTITY, _unstructured(t[3:])),
        reported=lambda t: _of_two("a", "yz", _unstructured(t)) | _of_two("residual", "yz", _unstructured(t[3:])),
        traits=2,
        backends=("general", "sparse"),
    ),
    "factor-analytic": Model(
        formula="gen + (0 + env|line)",
        data=FIELD,
        bounds=[VARIANCE] * 3 + [FREE] * 3 + [VARIANCE],
        inside=[1, 1, 1, 1.5, 1.5, 1.5, 0.5],
        edge=[0, 1, 1, 1.5, 1.5, 1.5, 0.5],
        seeds=(1, 0),
        predicted="line",
        Z=_by_level(indicators(FIELD, "line"), indicators(FIELD, "env")),
        G=lambda t: np.kron(np.eye(12), np.diag(t[:3]) + np.outer(t[3:6], t[3:6])),
        rest=lambda t: t[6] * IDENTITY,
        reported=lambda t: (
            {f"line[specific,{env}]": value for env, value in zip(ENVIRONMENTS, t, strict=False)}
            | {f"line[loading1,{env}]": value for env, value in zip(ENVIRONMENTS, t[3:], strict=False)}
            | {"residual": t[6]}
        ),
        options={"covariance": {"line": "fa(1)"}},
        backends=ANY,
    ),
}
