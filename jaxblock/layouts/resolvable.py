"""Alpha designs: complete replicates of incomplete blocks, for any number of treatments."""

import math

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, listing, warn
from jaxblock.layouts import arguments, classifications
from jaxblock.layouts.alpha_arrays import best_arrays, develop
from jaxblock.layouts.arguments import Treatments, incomplete_block_size, treatment_names, whole_number
from jaxblock.layouts.bounds import concurrence_bound, upper_bound
from jaxblock.layouts.field_book import Randomiser, blocks_of
from jaxblock.layouts.interchange import improve
from jaxblock.layouts.repeated_checks import allotted_with_checks

_MOST_TREATMENTS = 5000
_MOST_REPLICATES = 50


def alpha(
    *,
    treatments: Treatments,
    block_size: int,
    replicates: int,
    seed: int | None = None,
    checks: Treatments | None = None,
    check_plots: int | None = None,
) -> pd.DataFrame:
    """A resolvable design with the highest efficiency factor found.

    The best alpha arrays and lattices are refined by exchanging treatments, so the result need not be cyclic.

    Parameters
    ----------
    treatments
        A count, or their names.
    block_size
        If it does not divide the number of treatments, some blocks have one plot fewer.
    replicates
        The plots of each treatment.
    seed
        The same seed gives the same book. By default a new one is drawn, and kept in `attrs["seed"]`.
    checks
        Further treatments that are repeated within each replicate, in different blocks: a count, or their names.
    check_plots
        Of each check in each replicate. By default 2.

    Returns
    -------
    pandas.DataFrame
        The columns plot, rep, block and treatment.

    Raises
    ------
    JaxblockError
        If the numbers allow no connected design, or pass the limits.

    Examples
    --------
    >>> import jaxblock as jb
    >>> book = jb.layouts.alpha(treatments=24, block_size=4, replicates=3, seed=1)
    >>> round(jb.layouts.evaluate(book).efficiency_factor, 4)
    0.7302
    """
    names = treatment_names(treatments)
    if checks is None and check_plots is not None:
        raise JaxblockError("⟦check_plots=⟧ has no effect without ⟦checks=⟧.")
    controls = [] if checks is None else treatment_names(checks, "checks", "C", least=1)
    if both := sorted(set(names) & set(controls)):
        raise JaxblockError(f"Both treatments and checks name {listing(both)}. List the checks only under checks.")
    repeats = whole_number("check_plots", 2 if check_plots is None else check_plots, 1)
    v = len(names) + repeats * len(controls)
    r = whole_number("replicates", replicates, 1)
    if r == 1:
        raise JaxblockError("One replicate of incomplete blocks is disconnected. Use 2 or more, or use augmented.")
    if v > _MOST_TREATMENTS or r > _MOST_REPLICATES:
        raise JaxblockError(
            f"The search takes at most {_MOST_TREATMENTS} treatments and {_MOST_REPLICATES} replicates, "
            f"not {v} and {r}. Divide the trial into sets."
        )
    arguments.check_plots(v * r)
    sizes = _block_sizes(v, incomplete_block_size(block_size, v))
    k = int(sizes[0])
    randomiser = Randomiser(seed)
    if v % k:
        enough = upper_bound(np.full(v, r), [np.tile(sizes, r)], r)
    else:
        enough = concurrence_bound(v, k, r, resolvable=True)
    plan = improve(_starts(sizes, r, randomiser.rng), enough, randomiser.rng)
    if controls:
        allotted = allotted_with_checks(plan, len(names), len(controls), repeats, randomiser.rng)
    else:
        allotted = randomiser.allot(names)
    return randomiser.replicates([blocks_of(each, allotted) for each in plan], names + controls)


def _block_sizes(v: int, block_size: int) -> np.ndarray:
    """The fewest blocks of at most `block_size`, as equal as can be, the larger first."""
    sizes = np.bincount(np.arange(v) % math.ceil(v / block_size))
    if sizes[-1] == 1:
        raise JaxblockError(f"{v} treatments in blocks of 2 leave one plot in a block of its own. Use blocks of 3.")
    if sizes[0] < block_size:
        warn(
            f"{v} treatments do not divide into blocks of {block_size} and {block_size - 1}, so each replicate has "
            f"{len(sizes)} blocks of at most {sizes[0]}. Give ⟦block_size={sizes[0]}⟧ to ask for that."
        )
    return sizes


def _starts(sizes: np.ndarray, r: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Plans, (r, v), from which to exchange treatments."""
    v = int(sizes.sum())
    s = len(sizes)
    k = int(sizes[0])
    # The treatments beyond v belong to one column of the array, so no block loses two.
    tried = 5 if v <= 500 else 1
    arrays = best_arrays(s, k, r, rng)[:tried]
    starts = [develop(array, s)[:, :v] for array in arrays]
    count = classifications.available(s)
    if k <= s and r < count:
        # k classes of one classification of a lattice, in blocks by the others.
        classes = classifications.orthogonal_classifications(s, r + 1)
        starts.append(classes[1:, np.argsort(classes[0], kind="stable")[:v]])
    elif v == s * s:
        starts.append(classifications.orthogonal_classifications(s, count)[np.arange(r) % count])
    # Blocks that overlap like bricks are poor, but connected whatever was left out.
    in_order = np.repeat(np.arange(s), sizes)
    starts.append(np.array([np.roll(in_order, turn) for turn in range(r)]))
    return starts
