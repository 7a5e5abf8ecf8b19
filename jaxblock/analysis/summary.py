"""The summary of a fit, as text and as HTML."""

import html
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxblock import __version__
from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fixed import separation
from jaxblock.analysis.residuals import adequacy
from jaxblock.analysis.variances.parameters import singular_terms
from jaxblock.core.covariance.user import Structure
from jaxblock.errors import for_library, listing
from jaxblock.model.predictors.formulas import FURTHER
from jaxblock.status import Status
from jaxblock.tables.frames import as_codes

Section = str | tuple[str, pd.DataFrame]  # a paragraph, or a titled table
MOST_COEFFICIENTS = 12


def _cell(value: Any) -> str:
    if pd.isna(value):
        return ""
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if 1e5 <= abs(value) < 1e9 else f"{value:.5g}"


def _formatted(table: pd.DataFrame) -> pd.DataFrame:
    """As text, without the columns that are empty."""
    cells = table.astype(object).map(_cell)
    return cells.loc[:, (cells != "").any().to_numpy()] if len(cells) else cells


def as_text(sections: Sequence[Section]) -> str:
    return for_library(as_marked_text(sections))


def as_marked_text(sections: Sequence[Section]) -> str:
    """With the marks that `jaxblock.errors` describes."""
    parts = []
    for section in sections:
        if isinstance(section, str):
            parts.append(section)
        else:
            lines = _formatted(section[1]).to_string().splitlines()
            parts.append("\n".join([section[0], *(f"  {line}".rstrip() for line in lines)]))
    return "\n\n".join(parts)


def as_html(sections: Sequence[Section]) -> str:
    parts = []
    for section in sections:
        text = html.escape(for_library(section) if isinstance(section, str) else section[0]).replace("\n", "<br>")
        parts.append(
            f"<p>{text}</p>"
            if isinstance(section, str)
            else f"<h4>{text}</h4>{_formatted(section[1]).to_html(escape=True, border=0)}"
        )
    return f"<div>{''.join(parts)}</div>"


def describe_rows(analysis: Analysis) -> list[str]:
    """The plots that were used, and the levels that were lost with the others."""
    specification, present = analysis.specification, analysis.model.present
    dropped = int((~present).sum())
    reason = "a missing value" + " or a zero weight" * (analysis.model.weights is not None)
    reason += " or no trials" * bool(analysis.model.family and analysis.model.family.has_trials)
    lines = [
        f"{'Values' if specification.traits else 'Plots'}: {int(present.sum()):,}"
        + f" ({dropped:,} row{'s' * (dropped > 1)} left out for {reason})" * bool(dropped)
    ]
    factors = [
        each.name
        for each in specification.coding.values
        if each.levels is not None and each.name in specification.frame
    ]
    factors += [name for term in specification.random for name in term.grouping]
    for name in dict.fromkeys(factors) if dropped else ():
        codes, levels = as_codes(specification.frame[name])
        lost = np.setdiff1d(codes[codes >= 0], codes[present])
        if len(lost):
            lines.append(f"No plots are left for {name} {listing(levels[lost], 20)}")
    return lines


def describe_relatives(analysis: Analysis) -> list[str]:
    """Which kinship or pedigree each term has, which terms beside those have none, and the parents that are unknown."""
    random, present, lines = analysis.specification.written, analysis.model.present, []
    given = list(dict.fromkeys(term.relatives for term in random if term.relatives is not None))
    for number, relatives in enumerate(given, 1):
        terms = " and ".join(f"({term.part.key})" for term in random if term.relatives is relatives)
        name = relatives.source or (f"number {number}" if len(given) > 1 else "given")
        lines.append(f"{relatives.kind.capitalize()} of {terms}: {name}, with {len(relatives.labels):,} individuals")
    if given and (others := [f"({term.part.key})" for term in random if not (term.relatives or term.part.is_spline)]):
        lines.append(f"No kinship or pedigree: {', '.join(others)}")
    for term in (term for term in random if term.part.unknown_marks and not (term.part.at or term.part.overlaid)):
        if unknown := int((present & (term.codes < 0)).sum()):
            lines.append(f"No effect of {term.name} for {unknown:,} row{'s' * (unknown > 1)}, where it is unknown")
        elif term.relatives is None and 0 in term.levels:
            lines.append(f"{term.name} 0 is taken as a parent like the others. For an unknown one write unknown")
    return lines


def model_options(analysis: Analysis) -> dict[str, str]:
    """The formula and every option that shapes the model, as text. One at its default is left out."""
    specification, family = analysis.specification, analysis.model.family
    options, search = specification.options, analysis.likelihood.options
    found = {"formula": specification.formula.text, "method": analysis.method}
    if family is not None:
        found |= {"family": family.name, "link": family.link_name}
    found |= {
        name: _option_text(options[name])
        for name in ("factors", "weights", "residual", "covariance", "hold", "nonlinear", *FURTHER)
    }
    for option in ("kinship", "pedigree"):
        related = {each.part.key: each.relatives for each in specification.written if each.relatives is not None}
        is_pedigree = option == "pedigree"
        own = {term: each for term, each in related.items() if each.kind.startswith("pedigree") == is_pedigree}
        found[option] = _option_text({term: each.source or "given" for term, each in own.items()})
    found["negative"] = "yes" if search.negative else ""
    found["quadrature"] = str(search.quadrature) if search.quadrature > 1 else ""
    found["precision"] = "float32" if analysis.likelihood.placement.dtype == np.float32 else ""
    return {name: text for name, text in found.items() if text}


def provenance(analysis: Analysis) -> dict[str, str]:
    """The file, if the table is from one; what its reading left out; and the version."""
    specification = analysis.specification
    known = (specification.frame if specification.wide is None else specification.wide[0]).attrs
    return {name: str(known[name]) for name in ("file", "left_out") if known.get(name)} | {"version": __version__}


def _option_text(value: Any) -> str:
    if isinstance(value, Mapping):
        keys = ("+".join(key) if isinstance(key, tuple) else key for key in value)
        return ", ".join(f"{key}={_option_text(each)}" for key, each in zip(keys, value.values(), strict=True))
    if isinstance(value, list) and all(isinstance(each, str) for each in value):
        return ", ".join(value)
    if isinstance(value, Structure):
        return "a Structure"
    if isinstance(value, str | None):
        return value or ""
    return f"{float(value):.15g}" if np.ndim(value) == 0 else "given values"


def fit_sections(
    analysis: Analysis, components: pd.DataFrame, coefficients: pd.DataFrame, figures: dict[str, float]
) -> list[Section]:
    status, method = analysis.status, analysis.method
    steps = f"{analysis.iterations} step{'s' * (analysis.iterations != 1)}"
    ending = f"Converged in {steps}" if status <= Status.BOUNDARY else f"NOT CONVERGED: {status} after {steps}"
    head = [f"Linear mixed model fitted by {method.upper() if method in ('reml', 'ml') else method}"]
    if (family := analysis.model.family) is not None:
        points = analysis.likelihood.options.quadrature
        approximation = "Laplace's approximation" if points == 1 else f"adaptive quadrature with {points} points"
        kind = "Nonlinear" if analysis.model.predictors.curve else "Generalised"
        head = [f"{kind} mixed model fitted by {method.upper()}, with {approximation}"]
        head.append(f"Family: {family.name}, with the {family.link_name} link")
    head.append(f"Formula: {analysis.specification.formula.text}")
    head += filter(None, [analysis.specification.response_note])
    options = model_options(analysis)
    shaping = ("nonlinear", *FURTHER, "weights", "residual", "covariance", "hold", "negative", "precision")
    head += [f"{name.capitalize()}: {options[name]}" for name in shaping if name in options]
    source = provenance(analysis)
    head += [f"File: {source['file']}"] if "file" in source else []
    head += [f"Left out: {source['left_out']}."] if "left_out" in source else []
    head += describe_relatives(analysis) + describe_rows(analysis)
    if method in ("reml", "ml") or analysis.iterations:
        head.append(f"{ending} ({analysis.model.plan.name(analysis.model)} backend)")
    head.append(", ".join(f"{name} {value:.4f}" for name, value in figures.items() if not np.isnan(value)))
    head.append(f"By jaxblock {source['version']}")
    shown = coefficients if len(coefficients) <= MOST_COEFFICIENTS + 3 else coefficients.head(MOST_COEFFICIENTS)
    repairs = (term.relatives.note for term in analysis.specification.random if term.relatives is not None)
    notes = [note for note in dict.fromkeys(repairs) if note]
    if len(shown) < len(coefficients):
        notes.append(
            f"{len(coefficients) - len(shown):,} more coefficients are in "
            "⟦.coef. For adjusted means use .means()‖--table coefficients. For means use --means⟧."
        )
    aliased = coefficients.index[coefficients["estimate"].isna()]
    if len(aliased):
        cause = (
            "Infinite, or aliased with earlier columns"
            if analysis.has_infinite_effects
            else "Aliased with earlier columns"
        )
        notes.append(f"{cause}, and left out: {listing(aliased)}.")
    notes += filter(None, [separation.described(analysis), adequacy.overdispersion_note(analysis)])
    notes += filter(None, [adequacy.ridge_note(analysis)])
    singular = singular_terms(analysis)
    notes += [
        f"The covariance of {name} is singular: on the edge of the positive semidefinite matrices." for name in singular
    ]
    if analysis.estimate.barrier > 0:
        notes.append("A negative variance is as low as leaves the covariance positive definite.")
    if (lead := analysis.estimate.lead) is not None:
        notes.append(
            f"The starts reached several maxima. The next is {lead:.3g} lower in log-likelihood, and a higher one may "
            "exist."
        )
    title = "Variance components" + " (errors from the average information)" * (analysis.information_kind == "average")
    sections: list[Section] = ["\n".join(head)]
    if len(components):
        sections.append((title, components.drop(columns="ratio")))
    if shown["estimate"].notna().any():
        sections.append(("Fixed effects", shown))
    if notes:
        sections.append("\n".join(notes))
    return sections
