"""Basson's estimators from their definitions, with n × n matrices, and the trials that test them."""

import functools
import itertools

import numpy as np
import pandas as pd

import jaxblock as jb

TWO_WAY = "~ t + x + (1|a) + (1|b) + (1|a:b)"


def indicators(frame, *names):
    return pd.get_dummies(frame.groupby(list(names)).ngroup()).to_numpy(float)


def projector(*parts):
    vectors, lengths, _ = np.linalg.svd(np.column_stack(parts), full_matrices=False)
    vectors = vectors[:, lengths > 1e-9]
    return vectors @ vectors.T


def expectations(forms, components):
    return np.einsum("kij,pij->kp", forms, components)


def estimators(forms, components):
    """The matrix of each estimate, from forms equated to their expectations."""
    return np.tensordot(np.linalg.inv(expectations(forms, components)), forms, 1)


def apply(forms, y):
    return np.asarray(forms) @ y @ y


def minque_forms(x, components, prior):
    inverse = np.linalg.inv(np.tensordot(prior, components, 1))
    p = inverse - inverse @ x @ np.linalg.pinv(x.T @ inverse @ x) @ x.T @ inverse
    return np.stack([p @ component @ p for component in components])


@functools.cache
def two_way(seed=0):
    """A simulated, unbalanced crossed trial with a fixed factor, a covariate and weights."""
    rng, n = np.random.default_rng(seed), 48
    frame = pd.DataFrame(
        {name: [f"{name}{i}" for i in rng.integers(size, size=n)] for name, size in zip("abt", (5, 4, 3), strict=True)}
    )
    frame["x"], frame["w"] = rng.normal(size=n), rng.uniform(0.5, 2, n)
    frame["y"] = 10 + frame.x + rng.normal(size=n) + sum(z @ rng.normal(size=z.shape[1]) for z in matrices(frame)[1])
    return frame


def matrices(frame):
    """X, the Z's and the components of V for TWO_WAY."""
    zs = [indicators(frame, "a"), indicators(frame, "b"), indicators(frame, "a", "b")]
    return (
        np.column_stack([indicators(frame, "t"), frame.x]),
        zs,
        np.stack([*(z @ z.T for z in zs), np.eye(len(frame))]),
    )


@functools.cache
def two_way_design():
    return jb.Design.from_formula(TWO_WAY, two_way())


def method3_forms(x, zs):
    a, b, ab = zs
    main, full = projector(x, a, b), projector(x, ab)
    return np.stack([main - projector(x, b), main - projector(x, a), full - main, np.eye(len(x)) - full])


def pairs_of_four():
    """The balanced incomplete blocks of section IV.D.2."""
    blocks = enumerate(itertools.combinations("ABCD", 2))
    return pd.DataFrame([(f"B{i}", each) for i, pair in blocks for each in pair], columns=["block", "treatment"])


def grid(**sizes):
    levels = [[f"{name}{i}" for i in range(size)] for name, size in sizes.items()]
    return pd.DataFrame(itertools.product(*levels), columns=list(sizes))


def kinship(labels, seed=0):
    markers = np.random.default_rng(seed).normal(size=(len(labels), 3 * len(labels)))
    return pd.DataFrame(markers @ markers.T / markers.shape[1], labels, labels)
