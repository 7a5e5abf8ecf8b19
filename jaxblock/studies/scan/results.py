"""What `scan` returns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from jaxblock.analysis import summary
from jaxblock.analysis.fixed.linear import check_level
from jaxblock.analysis.resampling.refits import check_replicates
from jaxblock.errors import JaxblockError
from jaxblock.studies.scan.passes import Passes

SHOWN = 10
_HOW = {
    "exact": "REML is maximised again for each marker",
    "held": "the variances are held at the fit's",
    "refitted": "the strongest markers are refitted in full",
    "score": "score tests",
}


@dataclass(frozen=True, repr=False, eq=False)
class Scan:
    """The result of `jb.scan`. Print it for the strongest markers."""

    # By marker: any chromosome, position and counted allele; then the allele's frequency, the estimate for one more
    # copy of it, std_error, df, p_value, q_value, the method, and a note if there is no test.
    table: pd.DataFrame
    _passes: Passes

    @property
    def inflation(self) -> float:
        """The median χ² over its value with no effects. Well above 1, the model misses some structure of the lines."""
        p_values = self.table["p_value"].dropna()
        return float(special.chdtri(1, p_values.median()) / special.chdtri(1, 0.5)) if len(p_values) else np.nan

    def threshold(self, alpha: float = 0.05, replicates: int = 1000, seed: int = 0) -> float:
        """The p-value below which any marker falls with chance `alpha`, if none has an effect.

        It allows for markers that are alike, so it is less severe than Bonferroni's. The markers are read again.

        Parameters
        ----------
        alpha
            The chance of any false positive.
        replicates
            Responses to simulate from the fit; for a family, from its working linear model.
        seed
            The same seed gives the same threshold.

        Returns
        -------
        float
            To compare with `p_value`.

        Raises
        ------
        JaxblockError
            If there are too few replicates for this `alpha`.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABCDEF") * 2, "y": [4, 6, 9, 11, 7, 3, 6, 7, 10, 12, 6, 4]}
        >>> markers = {"gen": list("ABCDEF"), "m1": [0, 0, 2, 2, 1, 0], "m2": [2, 0, 0, 2, 1, 1]}
        >>> 0.02 < jb.scan(jb.fit("y ~ (1 | gen)", trial), markers, "gen").threshold() < 0.035
        True
        """
        check_level(alpha, "alpha")
        check_replicates(replicates, seed)
        if replicates * alpha < 5:
            raise JaxblockError(
                f"{replicates:,} ⟦replicates=⟧ cannot show a chance of {alpha:g}. Give {5 / alpha:,.0f} or more."
            )
        largest = self._passes.largest_squares(self.table["p_value"].notna().to_numpy(), replicates, seed)
        return float(special.chdtrc(1, np.quantile(largest, 1 - alpha)))

    def _sections(self) -> list[summary.Section]:
        table, passes = self.table, self._passes
        methods = "; ".join(_HOW[each] for each in _HOW if (table["method"] == each).any())
        head = [
            f"Scan of {len(table):,} markers on {len(passes.lines.labels):,} levels of {passes.lines.name}: {methods}"
        ]
        head += [f"Each has the kinship of the markers beyond its own {passes.leave_out}"] * (
            passes.leave_out is not None
        )
        head.append(f"Inflation {self.inflation:.3f}. With a q-value below 0.05: {(table['q_value'] < 0.05).sum():,}")
        head += [
            f"No test for {count:,}: {note}" for note, count in table["note"].value_counts().items() if note and count
        ]
        counted = "the allele that is shown" if "allele" in table else "the allele that the markers count"
        strongest = table[table["p_value"].notna()].nsmallest(SHOWN, "p_value").drop(columns="note").rename_axis(None)
        return ["\n".join(head), (f"The strongest, for one more copy of {counted}", strongest)]

    def __repr__(self) -> str:
        return summary.as_text(self._sections())

    def _repr_html_(self) -> str:
        return summary.as_html(self._sections())
