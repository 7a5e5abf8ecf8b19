"""Simulated inbred lines in families, and their markers."""

import functools

import numpy as np
import pandas as pd

import jaxblock as jb


def simulated(lines, markers, seed=3, large_effect=0.3, families=20):
    rng = np.random.RandomState(seed)
    base = rng.uniform(0.2, 0.8, markers)
    frequency = rng.beta(5 * base, 5 * (1 - base), (families, markers))
    dosage = 2 * (rng.uniform(size=(lines, markers)) < frequency[np.arange(lines) % families]).astype(np.int8)
    effects = rng.normal(size=markers) / np.sqrt(markers)
    effects[:: markers // 5] += large_effect
    y = np.round(dosage @ effects + rng.normal(size=lines), 6)
    labels = [f"L{each}" for each in range(lines)]
    return pd.DataFrame({"gen": labels, "y": y}), pd.DataFrame(dosage, labels).add_prefix("m")


LINES, MARKERS = simulated(60, 60, large_effect=0.8, families=4)
LINES["x"] = np.cos(np.arange(60))
KINSHIP = jb.genomic_kinship(MARKERS)
POSITIONS = pd.DataFrame({"chromosome": np.repeat(["1", "2", "X"], 20), "position": np.arange(60) * 7}, MARKERS.columns)


@functools.cache
def fitted():
    return jb.fit("y ~ x + (1|gen)", LINES, kinship={"gen": KINSHIP})


@functools.cache
def scanned():
    return jb.scan(fitted(), MARKERS, positions=POSITIONS)
