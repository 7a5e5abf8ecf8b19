"""Simulated trials, and what a figure shows."""

import numpy as np
import pandas as pd
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.text import Text

FORMULA = "y ~ gen + rep + (1 | rep:block)"
AWKWARD = ["$a$", "_x", r"b\c", r"$\nosuch{$", r"5\$", "a_b^c"]


def trial(treatments=6, size=3, replicates=4, block_sd=1.5, names=None, seed=1):
    """Resolvable blocks, which snake through a field so that some turn a corner."""
    rng, plots = np.random.default_rng(seed), np.arange(treatments * replicates)
    names = np.array(names or [f"G{each + 1}" for each in range(treatments)])
    gen = np.concatenate([rng.permutation(treatments) for _ in range(replicates)])
    row, col = np.divmod(plots, 4 if treatments < 50 else 25)
    blocks = block_sd * rng.normal(size=len(plots) // size)[plots // size]
    columns = {"rep": plots // treatments + 1, "block": plots % treatments // size + 1}
    return pd.DataFrame(
        {name: [f"{name[0].upper()}{each}" for each in codes] for name, codes in columns.items()}
        | {"gen": names[gen], "row": row + 1, "col": np.where(row % 2, col.max() - col, col) + 1}
        | {"y": 20 + 2.5 * rng.normal(size=treatments)[gen] + blocks + rng.normal(size=len(plots))}
    )


def rendered(ax):
    """Every string that reaches the renderer as plain text. Mathtext fails the test."""
    found, original = [], RendererAgg.draw_text

    def draw_text(self, gc, x, y, text, prop, angle, ismath=False, mtext=None):
        assert not ismath, text
        found.append(text)

    RendererAgg.draw_text = draw_text
    try:
        ax.figure.canvas.draw()
    finally:
        RendererAgg.draw_text = original
    return found


def texts(items):
    return [each.get_text() for each in items]


def points(collection):
    return np.asarray(collection.get_offsets())


def overlap(items):
    """Whether any two texts of a drawn figure cover one another."""
    boxes = [Text.get_window_extent(each).padded(-1) for each in items]
    return any(one.overlaps(other) for index, one in enumerate(boxes) for other in boxes[:index])
