"""A fit's model with one change: a factor that is fixed in place of random, or the reverse; or fewer plots."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.errors import JaxblockError
from jaxblock.model.formulas.terms import RandomPart, as_factor
from jaxblock.model.random_terms import RandomTerm
from jaxblock.model.specification import specify


def made_random(analysis: Analysis, name: str) -> Analysis:
    old = analysis.specification
    holding = [term for term in old.formula.fixed if any(name in each.columns for each in term)]
    is_factor = any(each.name == name and each.levels is not None for each in old.coding.values)
    if not is_factor or [len(term) for term in holding] != [1] or old.traits or analysis.method not in ("reml", "ml"):
        raise JaxblockError(f"{name!r} is fixed, and a heritability needs its variance. Refit with (1 | {name}).")
    fixed = tuple(dict.fromkeys([(), *(term for term in old.formula.fixed if term not in holding)]))
    random = (*old.formula.random, RandomPart(name, ((),), (name,), True))
    new = specify(replace(old.formula, fixed=fixed, random=random), old.frame, **old.options)
    return analysis.related(new, new.model)


def made_fixed(analysis: Analysis, random: RandomTerm) -> Analysis:
    old = analysis.specification
    factors = tuple(as_factor(name) for name in random.grouping)
    known = {each.expression.column: each.expression for each in old.coding.values if each.levels is not None}
    factors = tuple(known.get(each.column, each) for each in factors)
    others = tuple(part for part in old.formula.random if part.name != random.name)
    formula = replace(old.formula, fixed=(*old.formula.fixed, factors), random=others)
    options = dict(old.options)
    remaining = [each for each in old.written if each is not random]
    options |= {"pedigree": None, "kinship": {each.part.key: each.relatives for each in remaining if each.relatives}}
    options["covariance"] = {each.part.key: each.chosen for each in remaining if each.chosen is not None}
    options["covariance"] |= {tuple(each.name for each in term.members): "us" for term in old.random if term.members}
    own = random.term.parameters
    options["hold"] = {name: value for name, value in (options["hold"] or {}).items() if name not in own}
    new = specify(formula, old.frame, **options)
    return analysis.related(new, new.model)


def without_plots(analysis: Analysis, positions: np.ndarray) -> Analysis:
    """Of a Gaussian fit with one response."""
    old = analysis.specification
    weights = np.array(old.model.row_weights)
    weights[positions] = 0
    options: dict[str, Any] = old.options | {"weights": weights}
    new = specify(old.formula, old.frame, **options)
    return analysis.related(new, new.model)
