"""Passes over the markers. Each chunk is tested beside the user's fit, or one without its chromosome."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.core.inference import marker_tests
from jaxblock.errors import JaxblockError, listing
from jaxblock.memory import require_memory
from jaxblock.model.relatives.markers import KinshipSums
from jaxblock.runtime.free_memory import release_free_memory
from jaxblock.runtime.placement import Placement
from jaxblock.runtime.progress import Progress
from jaxblock.runtime.sizes import next_power
from jaxblock.studies.scan.lines import Lines
from jaxblock.studies.scan.testers import Tester
from jaxblock.tables.frames import positions_among
from jaxblock.tables.markers.dosages import DosageChunk, MarkerDosages

NOTES = (
    "",
    "no line has a call",
    "all lines are alike",
    "the rarer allele is too rare",
    "aliased with the fixed effects",
)
METHODS = ("exact", "held", "refitted", "score")
CHUNKS_BETWEEN_RELEASES = 8


@dataclass
class Passes:
    analysis: Analysis
    lines: Lines
    markers: MarkerDosages
    positions: pd.DataFrame | None  # by marker
    leave_out: str | None
    least_frequency: float
    placement: Placement
    progress: bool | None

    def _chunks(self, what: str) -> Iterator[tuple[np.ndarray, DosageChunk]]:
        """With the numbers of their markers."""
        first = 0
        with Progress(self.markers.source.count, " markers", self.progress) as bar:
            for number, chunk in enumerate(self.markers, 1):
                if number % CHUNKS_BETWEEN_RELEASES == 0:
                    release_free_memory()
                count = len(chunk.about)
                yield np.arange(first, first + count), chunk._replace(about=self._placed(chunk.about))
                first += count
                bar.advance(count, what)
        if not first:
            raise JaxblockError("There are no markers. Give a column for each, beside the labels of the lines.")

    def _placed(self, about: pd.DataFrame) -> pd.DataFrame:
        if self.positions is not None:
            rows = self.positions.index.get_indexer(about.index)
            rows = rows if (rows >= 0).all() else positions_among(self.positions.index, about.index)
            if (rows < 0).any():
                raise JaxblockError(f"⟦positions=⟧ lacks the markers {listing(about.index[rows < 0])}. Add them.")
            about = about.assign(**{name: column.to_numpy()[rows] for name, column in self.positions.items()})
        if self.leave_out is not None and (self.leave_out not in about or about[self.leave_out].isna().any()):
            raise JaxblockError(f"⟦leave_out=⟧ needs the {self.leave_out} of every marker. Give them in ⟦positions=⟧.")
        return about

    @functools.cached_property
    def _sums(self) -> dict[Any, KinshipSums]:
        """Of each chromosome."""
        found: dict[Any, KinshipSums] = {}
        count = len(self.lines.labels)
        for _, chunk in self._chunks("kinships"):
            for name, own in self._by_chromosome(chunk):
                remedy = "Join small scaffolds in one chromosome, or leave out ⟦leave_out=⟧."
                require_memory(
                    8 * count**2 * (len(found) + 8),
                    f"A kinship for each of {len(found) + 1:,} levels of {self.leave_out}",
                    remedy,
                )
                sums = KinshipSums.of(chunk.values[:, own], chunk.means[own], self.markers.ploidy)
                found[name] = found[name].plus(sums) if name in found else sums
        if len(found) < 2:
            raise JaxblockError(f"The markers have one {self.leave_out}, so leaving it out would leave no kinship.")
        return found

    def _by_chromosome(self, chunk: DosageChunk) -> Iterator[tuple[Any, np.ndarray | slice]]:
        if self.leave_out is None:
            yield None, slice(None)
            return
        codes, names = pd.factorize(chunk.about[self.leave_out])
        yield from ((name, np.flatnonzero(codes == code)) for code, name in enumerate(names))

    def _tester(self, chromosome: Any) -> Tester:
        analysis = self.analysis
        if self.leave_out is not None:
            others = functools.reduce(
                KinshipSums.plus, (each for name, each in self._sums.items() if name != chromosome)
            )
            analysis = self.lines.refitted(analysis, others.kinship())
        size = min(self.markers.chunk_size, max(next_power(self.markers.source.count or 10**6, base=4), 64))
        return Tester(analysis, self.lines, self.placement, size)

    def _tested(self, what: str) -> Iterator[tuple[Tester, np.ndarray, DosageChunk]]:
        """Markers come chromosome by chromosome, or else each fit is kept for when its turn comes again."""
        if self.leave_out is not None:
            assert self._sums  # before this pass begins
        testers: dict[Any, Tester] = {}
        finished: set[Any] = set()
        for numbers, chunk in self._chunks(what):
            groups = dict(self._by_chromosome(chunk))
            if not finished & groups.keys():
                finished |= testers.keys() - groups.keys()
                testers = {name: each for name, each in testers.items() if name not in finished}
            for name, own in groups.items():
                testers[name] = testers.get(name) or self._tester(name)
                yield (
                    testers[name],
                    numbers[own],
                    DosageChunk(chunk.about.iloc[own], chunk.values[:, own], chunk.means[own], None),
                )

    def table(self, refits: int) -> pd.DataFrame:
        """With the `refits` strongest markers fitted in full, where the variances are held."""
        parts = []
        strongest: list[tuple[float, int, Tester, np.ndarray]] = []
        for tester, numbers, chunk in self._tested("tests"):
            parts.append(part := self._figures(tester, chunk).assign(number=numbers))
            if tester.method == "held" and refits:
                sizes = np.nan_to_num(np.abs(part["estimate"] / part["std_error"]).to_numpy())
                best = (at for at in np.argsort(-sizes)[:refits] if sizes[at] > 0)
                strongest += [(sizes[at], numbers[at], tester, chunk.values[:, at].copy()) for at in best]
                strongest = sorted(strongest, key=lambda each: (-each[0], each[1]))[:refits]
        table = pd.concat(parts).sort_values("number").drop(columns="number").rename_axis("marker")
        columns = table.columns.get_indexer(["estimate", "std_error", "df", "method"])
        with Progress(len(strongest), "refit", self.progress and bool(strongest)) as bar:
            for _, number, tester, dosages in strongest:
                if (found := tester.in_full(dosages)) is not None:
                    table.iloc[number, columns] = [*found, "refitted"]
                bar.advance(1)
        return table

    def _figures(self, tester: Tester, chunk: DosageChunk) -> pd.DataFrame:
        frequencies = chunk.means / self.markers.ploidy
        variances = np.einsum("ij,ij->j", chunk.values, chunk.values) / len(chunk.values) - chunk.means**2
        estimates, errors = tester.tests(chunk.values, variances)
        is_rare = np.minimum(frequencies, 1 - frequencies) < self.least_frequency * (1 - 1e-12)
        reasons = np.select([np.isnan(frequencies), variances < 1e-12, is_rare, np.isnan(errors)], [1, 2, 3, 4])
        figures = {"estimate": estimates, "std_error": errors, "df": np.array(tester.df)}
        return chunk.about.assign(
            frequency=frequencies,
            **{name: np.where(reasons == 0, values, np.nan) for name, values in figures.items()},
            method=pd.Categorical.from_codes(np.where(reasons == 0, METHODS.index(tester.method), -1), METHODS),
            note=pd.Categorical.from_codes(reasons, NOTES),
        )

    def largest_squares(self, is_tested: np.ndarray, replicates: int, seed: int) -> np.ndarray:
        """Of all markers' z statistics, for responses from the fit, whose scores are normal with covariance Z'PZ."""
        count = len(self.lines.labels)
        require_memory(
            32 * replicates * (count + self.markers.chunk_size), f"{replicates:,} replicates", "Ask for fewer."
        )
        normal = np.random.default_rng(seed).standard_normal((replicates, count))
        largest, last, scores = np.zeros(replicates), None, normal
        for tester, numbers, chunk in self._tested("threshold"):
            if tester is not last:
                # The symmetric root, so that the fits without each chromosome have nearly the same responses.
                eigenvalues, vectors = np.linalg.eigh(tester.held.precision)
                scores, last = normal @ vectors * np.sqrt(np.maximum(eigenvalues, 0)) @ vectors.T, tester
            used = np.pad(is_tested[numbers], (0, tester.size - len(numbers)))
            with self.placement.scope():
                largest = np.maximum(
                    largest, marker_tests.largest_squares(tester.held, scores, tester.padded(chunk.values), used)
                )
        return largest
