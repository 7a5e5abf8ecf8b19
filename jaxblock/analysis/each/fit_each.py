"""`fit_each`: every trait of every trial in one table."""

import contextlib
import keyword
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxblock.analysis.each import many_traits
from jaxblock.analysis.each.entry import Entry
from jaxblock.analysis.each.fits import Fits
from jaxblock.analysis.each.places import place_columns
from jaxblock.analysis.fit import Fit
from jaxblock.analysis.fitted.likelihood import Likelihood
from jaxblock.analysis.fitting import Estimation
from jaxblock.argument_types import ByName, Precision, Table
from jaxblock.core.likelihood.running import Host
from jaxblock.core.solvers.methods import SolverOption
from jaxblock.errors import JaxblockError, JaxblockWarning, TooLarge, collecting, listing, marked, unknown_name, warn
from jaxblock.model.formulas.terms import Formula
from jaxblock.model.options import OPTIONS, ModelOptions, with_defaults
from jaxblock.model.predictors.curve_starts import split_start
from jaxblock.model.predictors.formulas import family_of, parse_model
from jaxblock.model.responses import row_weights
from jaxblock.model.specification import columns_for, specify
from jaxblock.model.term_options import read_relatives
from jaxblock.runtime.placement import Devices, place
from jaxblock.runtime.progress import Progress
from jaxblock.status import Status
from jaxblock.tables.frames import group_levels, row_name
from jaxblock.tables.inputs import as_names
from jaxblock.tables.mixed_columns import with_numbers_read
from jaxblock.tables.reading import read_table
from jaxblock.tables.sources import TableFile

MANY_FITS = 8  # from which their programs are worth optimising
_SEARCH: dict[str, Any] = {
    "method": None,
    "solver": "auto",
    "start": None,
    "negative": False,
    "max_iterations": None,
    "algebra": None,
    "quadrature": 1,
}
_PLACE: dict[str, Any] = {"device": None, "precision": "float64"}


class FitOptions(ModelOptions, total=False):
    method: str
    solver: SolverOption
    start: ByName | None
    negative: bool
    max_iterations: int | None
    algebra: str | None
    quadrature: int
    device: Devices | None
    precision: Precision


def fit_each(
    formula: str,
    data: Table,
    responses: str | Sequence[str] | None = None,
    by: str | Sequence[str] = (),
    *,
    progress: bool | None = None,
    **options: Unpack[FitOptions],
) -> Fits:
    """Fits one model to every trait of every trial. Each is fitted to the plots on which it was recorded.

    Parameters
    ----------
    formula
        Such as "~ gen + rep + (1 | rep:block)". Without `responses` it names its own.
    data
        A table or the path of a file, as for `fit`.
    responses
        The columns of the traits.
    by
        The columns that tell the trials apart.
    progress
        Whether to show a bar. By default it appears in a terminal after two seconds.
    **options
        Any other argument of `fit`.

    Returns
    -------
    Fits
        A `Fits`. A trait or trial that cannot be fitted has its status and message in `summary`, and stops no other.

    Raises
    ------
    JaxblockError
        If the formula or an option is wrong, no trait can be read, or a plot belongs to no trial.

    Examples
    --------
    >>> import jaxblock as jb
    >>> data = {"site": [*"AAAAAABBBBBB"], "block": [0, 0, 1, 1, 2, 2] * 2, "y": [1, 2, 4, 4, 2, 3] * 2}
    >>> fits = jb.fit_each("~ (1 | block)", data, responses="y", by="site")
    >>> fits.summary["status"].tolist(), fits["B", "y"].n_obs
    (['converged', 'converged'], 6)
    """
    fits = fitted_quietly(formula, data, responses, by, progress, options)
    for message in dict.fromkeys(
        marked(each) for entry in fits._entries for each in entry.warnings if isinstance(each, JaxblockWarning)
    ):
        warn(message)
    return fits


def fitted_quietly(
    formula: str, data: Any, responses: Any, by: Any, progress: bool | None, given: Mapping[str, Any]
) -> Fits:
    """Warnings stay with their fits."""
    for name in given.keys() - {*OPTIONS, *_SEARCH, *_PLACE}:
        raise unknown_name("option of fit called", name, [*OPTIONS, *_SEARCH, *_PLACE])
    model = with_defaults({name: value for name, value in given.items() if name in OPTIONS})
    estimation, placing = ({name: given.get(name, usual) for name, usual in each.items()} for each in (_SEARCH, _PLACE))
    estimation["start"], model["curve_start"] = split_start(estimation["start"], model["nonlinear"])
    search = Estimation(**estimation, host=Host(place(**placing)))
    by = as_names(by)
    model["factors"] = as_names(model["factors"])
    family_of(model)  # so that a wrong name is refused once, and not for each trial
    model |= {option: read_relatives(option, model[option]) for option in ("kinship", "pedigree")}
    if isinstance(data, str | os.PathLike) and not isinstance(data, TableFile):
        data = TableFile(data, advice="To give an option, pass the result of jb.read_table in place of the path.")
    formulas = _formulas(formula, responses, model)
    entries, likelihoods = _likelihoods(formulas, data, by, model, search, progress)
    first = next(iter(likelihoods), None)
    places = (
        {} if first is None else place_columns(data, [*by, *parse_model(str(formulas[first.trait]), model).columns])
    )
    for entry in likelihoods:
        entry.places = {name: column.to_numpy()[entry.rows] for name, column in places.items()}
    batched = many_traits.batched(likelihoods, search) if len(formulas) >= many_traits.MANY_TRAITS else {}
    with Progress(len(likelihoods), "fit", progress) as bar:
        for entry, likelihood in likelihoods.items():
            with _recording(entry, Status.EXACT_FIT if search.maximises else None):
                entry.fit = Fit(batched[entry]) if entry in batched else search.fitted(likelihood)
            bar.advance(1)
    return Fits(by, entries)


def _formulas(formula: str, responses: Any, model: dict[str, Any]) -> dict[str, str | None]:
    """By trait. None for a name that no formula can hold."""
    parsed = parse_model(formula if "~" in str(formula) or responses is None else f"~ {formula}", model)
    left, _, terms = parsed.text.partition("~")
    if (responses is None) == (not left.strip()):
        raise JaxblockError(
            'Name the response before the "~", or several in ⟦responses=‖--response⟧, but not both.'
            if left.strip()
            else f'The formula {formula!r} has no response. Name it before the "~", or with ⟦responses=‖--response⟧.'
        )
    if responses is None:
        return {left.strip().strip("`"): formula}
    names = [responses] if isinstance(responses, str) else list(responses)
    if not names or not all(isinstance(name, str) for name in names):
        raise JaxblockError(f"responses is {responses!r}. Give the names of one or more columns.")
    # Between backticks anything is a column's name, and only another backtick could end it.
    usable = {name: f"{_quoted(name)} ~ {terms.strip()}" for name in names if name and "`" not in name}
    return {name: usable.get(name) for name in names}


def _quoted(name: str) -> str:
    """A plain name stays bare, since the formula is shown to the user."""
    is_plain = name.isalpha() and name.islower() and not keyword.iskeyword(name)
    return name if is_plain else f"`{name}`"


@contextlib.contextmanager
def _recording(entry: Entry, status: Status | None = None) -> Iterator[None]:
    """Keeps warnings and any error with the entry, so that the next can go on."""
    with collecting() as collected:
        try:
            yield
        except (TooLarge, MemoryError) as error:
            entry.error = error
        except JaxblockError as error:
            entry.error, entry.failure = error, status
    entry.warnings += collected


def _columns(formula: Formula, data: Any, model: dict[str, Any], by: list[str]) -> pd.DataFrame:
    """In a long export one column holds every trait, so words in some of its rows must not stop the others."""
    names = formula.response.columns if by and formula.response and formula.response.column else []
    try:
        frame = columns_for(formula, data, model, by)
        decimal = None
    except JaxblockError:
        if not (names and isinstance(data, TableFile)):
            raise
        frame = columns_for(formula, data, model | {"added": names}, by)
        decimal = data.options.get("decimal")
        options = {**data.options, "labels": names, "numbers": [], "similar_labels": "keep"}
        frame = frame.assign(**{names[0]: read_table(data, columns=names, **options)[names[0]]})
    return frame.assign(**{name: with_numbers_read(frame[name], decimal) for name in names})


def _trials(frame: pd.DataFrame, by: list[str]) -> dict[tuple[Any, ...], np.ndarray]:
    """The rows of each."""
    if not by:
        return {(): np.arange(len(frame))}
    codes, levels = group_levels(frame, by, None)
    is_filled = frame.notna().any(axis=1).to_numpy()
    lost = (codes < 0) & is_filled
    if lost.any():
        row = row_name(frame, int(lost.argmax()))
        raise JaxblockError(
            f"{listing(by)} is missing in {row}, so that plot belongs to no trial. Fill it in, or drop the row."
        )
    keys = [level if len(by) > 1 else (level,) for level in levels]
    return {key: np.flatnonzero(codes == code) for code, key in enumerate(keys)}


def _likelihoods(
    formulas: dict[str, str | None],
    data: Any,
    by: list[str],
    model: dict[str, Any],
    search: Estimation,
    progress: bool | None,
) -> tuple[list[Entry], dict[Entry, Likelihood]]:
    readings = {trait: Entry((), trait) for trait in formulas}
    parsed, frames = {}, {}
    for trait, text in formulas.items():
        with _recording(readings[trait]):
            if text is None:
                raise JaxblockError(
                    f"{trait!r} is empty or holds a backtick, so no formula can name it. Rename it⟦‖ with --names⟧."
                )
            parsed[trait] = parse_model(text, model)
            frames[trait] = _columns(parsed[trait], data, model, by)
    errors = [each.error for each in readings.values() if each.error]
    if not frames and len({str(each) for each in errors}) == 1:
        raise errors[0]
    if frames:
        any_frame = next(iter(frames.values()))
        trials = _trials(any_frame, by)
    else:  # one trial without plots, under which each trait's error is reported
        trials = {(None,) * len(by): np.arange(0)}
    search = replace(search, host=search.host._replace(often=len(trials) * len(frames) >= MANY_FITS))
    entries, likelihoods, weights = [], {}, model["weights"]
    if frames and by and not isinstance(weights, str | None):  # they are checked before they are divided up
        weights = row_weights(weights, any_frame, np.ones(len(any_frame), bool))
    with Progress(len(trials), "trial", progress) as bar:
        for trial, rows in trials.items():
            own = model if isinstance(weights, str | None) or not by else model | {"weights": np.asarray(weights)[rows]}
            reader = TraitReader(own, search, shares=len(frames) >= many_traits.MANY_TRAITS)
            for trait, reading in readings.items():
                entries.append(entry := Entry(trial, trait, rows, error=reading.error, warnings=list(reading.warnings)))
                if trait in frames and (
                    likelihood := reader.likelihood(entry, parsed[trait], frames[trait].iloc[rows])
                ):
                    likelihoods[entry] = likelihood
            bar.advance(1)
    return entries, likelihoods


@dataclass
class TraitReader:
    """Makes the likelihoods of one trial."""

    model: dict[str, Any]
    search: Estimation
    shares: bool  # one reading of the model, among traits that were recorded on the same plots
    known: dict[bytes, Likelihood] = field(default_factory=dict)

    def likelihood(self, entry: Entry, formula: Formula, frame: pd.DataFrame) -> Likelihood | None:
        is_missing = frame[formula.response.columns if formula.response else []].isna().to_numpy(bool).any(1)
        like = self.known.get(is_missing.tobytes())
        # A trait that is also a covariate leaves the formula a column short, and is refused below.
        if like is not None and len(formula.columns) == len(like.specification.formula.columns):
            with _recording(entry):
                return many_traits.with_response(like, formula, frame, self.search)
            return None
        found = None
        with _recording(entry, Status.NO_DATA if is_missing.all() else None):
            specification = specify(formula, frame, **self.model)
        if entry.error is None:
            with _recording(entry, Status.NOT_IDENTIFIABLE):
                found = self.search.likelihood_of(specification)
        if self.shares and found and not entry.warnings and many_traits.suits_a_batch(found, self.search):
            self.known[is_missing.tobytes()] = found
        return found
