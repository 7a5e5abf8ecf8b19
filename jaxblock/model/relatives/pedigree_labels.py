"""The labels of a pedigree as codes: which spellings are one individual, and which mark an unknown parent."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, listing, warn
from jaxblock.tables.frames import as_number, refuse_rounded_labels
from jaxblock.tables.grid import folded

_NOBODY = re.compile(
    r"[-*.?_/–— ]*|0+(\.0+)?|-\d+|n[./ ]?[adk]\.?|<na>|#n/a|\\n|nan|none|null|nil|missing|unk\.?|unkn"
    r"|(unknown|not[ _]?known|not[ _]?recorded|no[ _]?data)([ _]?(sire|dam|parent|male|female))?"
    r"|o\.?p\.?|open([ _-]?pollinat(ed|ion))?|bulk(ed)?|poly(cross|mix)?|(pollen[ _]?)?mix(ed)?|wind",
    re.IGNORECASE,
)
_USUAL_NEGATIVE = re.compile(r"-1|-9+")
_SELFED = re.compile(r"self(ed|ing)?", re.IGNORECASE)
_EXPONENT = re.compile(r"\d(?P<decimals>\.\d+)?[eE]\+\d\d")


def is_unknown_parent(label: Any) -> bool:
    """Whether a label is one of the usual marks for an unknown parent."""
    return bool(_NOBODY.fullmatch(str(_whole(label)).strip()))


def coded(columns: list[pd.Series]) -> tuple[np.ndarray, pd.Index]:
    """Codes (rows, 3), with -1 for an unknown parent, and the labels: parents without a row, then the individuals.

    A column of numbers with gaps is often stored as decimals, so 7, 7.0 and their spellings as text are one label.
    """
    for column in columns:
        refuse_rounded_labels(column)
    codes, spellings = pd.concat([each.astype(object) for each in columns], ignore_index=True).factorize()
    merged = pd.Series([_as_number(each) for each in spellings], dtype=object).factorize()[0]
    labels = spellings.to_numpy(object)[np.unique(merged, return_index=True)[1]]
    codes = np.append(merged, -1)[codes].reshape(3, -1).T
    codes = _without_rows_of_nobody(codes, labels)
    listed = pd.unique(codes[:, 0][codes[:, 0] >= 0])
    unlisted = pd.unique(codes[:, 1:][(codes[:, 1:] >= 0) & ~np.isin(codes[:, 1:], listed)])
    for mark in (code for code in unlisted if _SELFED.fullmatch(str(labels[code]))):
        codes[:, 1:] = np.where(codes[:, 1:] == mark, codes[:, :0:-1], codes[:, 1:])
    founders = [
        code for code in unlisted if not (is_unknown_parent(labels[code]) or _SELFED.fullmatch(str(labels[code])))
    ]
    _refuse_misspelt(labels[founders], labels[listed])
    _warn_of_marks(codes, labels, listed, unlisted)
    kept = [*founders, *listed]
    recode = np.full(len(labels) + 1, -1, np.int32)
    recode[kept] = np.arange(len(kept))
    return recode[codes], pd.Index([_whole(each) for each in labels[kept]], tupleize_cols=False)


def _whole(label: Any) -> Any:
    return int(label) if isinstance(label, float) and label.is_integer() else label


def _as_number(label: Any) -> Any:
    """R writes 100000 as 1e+05, which is exact. A spreadsheet's 1.23457E+14 is not."""
    found = _EXPONENT.fullmatch(label) if isinstance(label, str) else None
    if found and found["decimals"]:
        raise JaxblockError(
            f"The pedigree has the label {label}, which has lost digits. Format its columns as text, and export the "
            "labels again from their source."
        )
    return int(float(label)) if found else as_number(label)


def _without_rows_of_nobody(codes: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Some programs list the mark itself, as in the row 0 0 0."""
    alike = np.flatnonzero((codes[:, 0] >= 0) & (codes == codes[:, :1]).all(1))
    return np.delete(codes, [row for row in alike if is_unknown_parent(labels[codes[row, 0]])], 0)


def _refuse_misspelt(without_rows: np.ndarray, individuals: np.ndarray) -> None:
    """Such a parent would be taken for an unrelated founder."""

    def normalised(label: Any) -> str:
        return folded(str(_whole(label))).lstrip("0")

    spellings = {normalised(each): each for each in without_rows}
    all_numbers = not any(isinstance(each, str) for each in (*without_rows, *individuals))
    for individual in () if all_numbers or not spellings else individuals:
        if (parent := spellings.get(normalised(individual))) is not None:
            raise JaxblockError(
                f"The pedigree has the parent {_whole(parent)!r} and the individual {_whole(individual)!r}, "
                "which differ only in letter case, spacing or leading zeros. "
                "Spell them alike, or give that parent a row of its own."
            )


def _warn_of_marks(codes: np.ndarray, labels: np.ndarray, listed: np.ndarray, unlisted: np.ndarray) -> None:
    """Of what is taken as unknown and may be a group, and what is taken as a parent and may mean unknown."""
    texts = (str(_whole(label)) for label in labels[unlisted])
    groups = [text for text in texts if re.fullmatch(r"-\d+", text) and not _USUAL_NEGATIVE.fullmatch(text)]
    messages = [
        f"The parents {listing(groups)} of the pedigree are taken as unknown, and no genetic groups are fitted. "
        'To say so, write 0 for them. For groups use ⟦Relationship.from_pedigree(table, "negative")‖--groups negative⟧.'
    ] * bool(groups)
    # A mark is both parents of every founder. A real individual is so only if it was selfed.
    both = codes[(codes[:, 1] == codes[:, 2]) & (codes[:, 1] >= 0), 1]
    suspects = [code for code in np.unique(both) if _may_be_a_mark(labels[code], code in unlisted)]
    suspects += [code for code in listed[np.isin(listed, codes[:, 1:])] if _is_word_for_nobody(labels[code])]
    for code in dict.fromkeys(suspects):
        other = "give it a row of its own" if code in unlisted else "give it another label"
        messages.append(
            f"In the pedigree {_whole(labels[code])!r} is taken as one real parent, so its offspring are sibs. If it "
            f"marks an unknown parent, leave those cells empty. If it is an individual, {other}."
        )
    for message in messages:
        warn(message)


def _may_be_a_mark(label: Any, lacks_row: bool) -> bool:
    if not lacks_row:
        return is_unknown_parent(label)
    return not is_unknown_parent(label) and bool(re.fullmatch(r"\D+|9{3,}", str(_whole(label))))


def _is_word_for_nobody(label: Any) -> bool:
    return isinstance(label, str) and not any(map(str.isdigit, label)) and is_unknown_parent(label)
