"""The parts of a parsed formula."""

from dataclasses import dataclass, field
from typing import Any

from jaxblock.core.families.curves import Node
from jaxblock.core.families.predictors import Predictors
from jaxblock.model.formulas.splines import Spline


@dataclass(frozen=True)
class Expression:
    """One factor of a term: a column, or a function of columns."""

    code: str  # in aliases
    name: str  # as the user would write it
    aliases: tuple[tuple[str, str], ...]  # each alias in `code`, with its column
    column: str | None  # if it is only a column
    categorical: bool  # written as C(column)
    spline: Spline | None = None
    shares: Any = field(default=None, compare=False)  # of genetic groups, which the formula does not name

    @property
    def columns(self) -> list[str]:
        return [column for _, column in self.aliases]


def plain_column(name: str) -> Expression:
    return Expression(f"_{name}_", name, ((f"_{name}_", name),), name, False)


Terms = tuple[tuple[Expression, ...], ...]  # the intercept is a term with no factors


def as_factor(name: str) -> Expression:
    return Expression("C(_c0_)", name, (("_c0_", name),), name, True)


@dataclass(frozen=True)
class RandomPart:
    name: str
    effects: Terms
    grouping: tuple[str, ...]  # empty for a spline over all plots
    correlated: bool
    at: tuple[str, ...] = ()  # a column and one of its levels, if the term is for those plots alone
    overlaid: bool = False  # the grouping columns hold levels of one factor, and a row belongs to each of them
    unrelated: bool = False  # written as ide(): a kinship or pedigree of its column does not apply to it
    by_trait: bool = False  # its effects were crossed with the traits
    unknown_marks: tuple[
        tuple[str, tuple[Any, ...]], ...
    ] = ()  # columns of parents, with their marks for an unknown one
    checks: tuple[str, ...] = ()  # levels that are fixed, and so have no effect in this term
    nested_in: tuple[str, ...] = ()  # of (1 | gen:env) with a kinship: its effects are one for each level of these
    predictor: str = "mean"  # that it belongs to. The name of any other begins its own

    @property
    def key(self) -> str:
        """What names this term alone in an option, and no other of its grouping."""
        return self.name if "|" in self.name else f"1|{self.name}"

    @property
    def factor(self) -> str:
        """What stands after the bar."""
        if self.overlaid or self.unrelated:
            return self.name.rpartition("|")[2]
        return ":".join([*[self.predictor] * (self.predictor != "mean"), *self.grouping])

    @property
    def is_spline(self) -> bool:
        return any(each.spline is not None for term in self.effects for each in term)


@dataclass(frozen=True)
class Formula:
    text: str
    response: Expression | None
    fixed: Terms
    random: tuple[RandomPart, ...]
    columns: tuple[str, ...]
    offsets: tuple[Expression, ...] = ()
    traits: tuple[Expression, ...] = ()  # the responses in cbind()
    failures: Expression | None = None  # of a binomial response in cbind(), which then has no traits
    predictors: Predictors = field(default_factory=Predictors)
    further: tuple[tuple[str, Terms], ...] = ()  # the fixed terms of each predictor but the mean's
    known_columns: tuple[str, ...] = ()  # those of the curve, and then those of the family
    usual_curves: tuple[tuple[str, tuple[Node, ...]], ...] = ()  # see `WrittenCurve`

    @property
    def all_fixed(self) -> Terms:
        return (*self.fixed, *(term for _, terms in self.further for term in terms))
