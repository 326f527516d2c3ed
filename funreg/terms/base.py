"""The protocol that carries every term: a recipe learns from the training data and returns frozen maps."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from inspect import signature
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from funreg._resources import check_memory
from funreg._typing import Array
from funreg.bases import Basis, BasisSpec, tensor_penalties
from funreg.bases.catalogue import CYCLIC
from funreg.errors import FunregError
from funreg.terms.frame import Frame, Points, Table, Variable
from funreg.terms.levels import level_codes

F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True)
class Recipe:
    """`learn(table, label, *variables, **options)`, and the kind of each argument that is a variable."""

    learn: Callable[..., Any]
    kinds: dict[str, str]


RECIPES: dict[str, Recipe] = {}
TERMS: dict[str, type["Term"]] = {}  # the classes that state their own saved record


def register(name: str, **kinds: str) -> Callable[[F], F]:
    """Make a function available in formulas as `name(...)`. Its signature defines the options."""

    def decorate(learn: F) -> F:
        RECIPES[name] = Recipe(learn, kinds)
        return learn

    return decorate


@dataclass(eq=False)
class Axis:
    """One coordinate of an effect, with the values at which it is shown by default."""

    name: str
    values: Any  # an array, or a list of levels
    label: str = ""  # for plots, if the name is not enough
    variable: Variable | None = None  # the number whose values these are, or the curves whose positions they are

    @classmethod
    def over(cls, name: str, basis: Basis, label: str = "", variable: Variable | None = None) -> "Axis":
        return cls(name, np.linspace(*basis.domain, 100), label, variable)

    @property
    def measures_number(self) -> bool:
        """Whether each row has one value on this axis, so that it can have a rug."""
        return self.variable is not None and self.variable.kind == "number"

    @property
    def runs_along_curves(self) -> bool:
        """Whether these are the positions of a predictor, over which the effect is integrated."""
        return self.variable is not None and not self.measures_number

    @property
    def is_discrete(self) -> bool:
        return isinstance(self.values, list)


class Integrand(NamedTuple):
    """The effect at `where`, times `factor`. Each array has a value for every position, or a row for each curve."""

    along: str  # the coordinate of the positions
    where: dict[str, Array]
    factor: Array


@dataclass(eq=False, kw_only=True)
class Term(ABC):
    """A frozen map from data to design columns, with their penalties and the function that they estimate.

    For a functional response the model multiplies the columns by a basis along t; terms need not know.
    """

    label: str
    penalties: Array  # a diagonal for each smoothing parameter; (0, size) if there is none
    variables: list[Variable] = field(default_factory=list)

    is_parametric = False
    saved: ClassVar[dict[str, str]]  # the type of each field that a subclass adds, as `saving/schema.py` writes it

    def __init_subclass__(cls) -> None:
        if "saved" in vars(cls):
            TERMS[cls.__name__] = cls

    @property
    def size(self) -> int:
        return self.penalties.shape[1]

    @abstractmethod
    def columns(self, frame: Frame, points: Points | None) -> Array:
        """n x size; or, if the term `varies`, the points' shape x size."""

    @abstractmethod
    def axes(self) -> list[Axis]:
        """The coordinates of the effect."""

    def axes_under(self, **options: Any) -> list[Axis]:
        """The coordinates under options of `at` that change their meaning."""
        return self.axes()

    @abstractmethod
    def at(self, where: Mapping[str, Array], deriv: tuple[int, ...]) -> Any:
        """Rows that take the coefficients to the effect at the given points, differentiated along each axis.

        `where` holds one flat array for each axis (codes for a discrete one), and `t` for a functional
        response. Keyword arguments that a subclass adds become options of `effect`.
        """

    def option_names(self) -> list[str]:
        """Those keyword arguments."""
        return list(signature(self.at).parameters)[2:]

    def prefixed(self, prefix: str) -> Self:
        """The term for one of several linear predictors."""
        term = copy.copy(self)
        term.label = prefix + self.label
        return term

    # A term overrides whichever of these apply to it.

    @property
    def varies(self) -> bool:
        """Whether the columns change along a functional response."""
        return False

    def supports(self, where: Mapping[str, Array], **options: Any) -> Array | bool:
        """Which of the points have training data near them; plots hide the others."""
        return True

    def multipliers(self) -> list[str]:
        """The names of what the effect is multiplied by, so that it is per unit of each."""
        return []

    def ranges(self) -> list[tuple[Variable, float, float]]:
        """The ranges beyond which the term extrapolates."""
        return []

    def notes(self) -> list[str]:
        """What a summary should say about reading the effect."""
        return []

    @property
    def column_names(self) -> list[str]:
        """The names of columns that mean something by themselves, as an ordinary term's do."""
        return []

    def roughness(self) -> Array:
        """Each column's total penalty, with every penalty scaled to a largest entry of one."""
        return (self.penalties / self.penalties.max(axis=1, keepdims=True, initial=1e-300)).sum(axis=0)

    def column_sets(self) -> Array:
        """Rows that mark the columns which share one smoothing parameter along a functional response."""
        return np.ones((1, self.size))

    @property
    def grouping(self) -> tuple[Variable, list[Any]] | None:
        """The factor and its levels, if each level has its own copy of the columns."""
        return None

    @property
    def random_factor(self) -> tuple[Variable, list[Any]] | None:
        """Then the factor whose levels each have an effect. It is that one, or one that lies inside it."""
        return self.grouping

    @property
    def variates(self) -> list[str]:
        """Then the names of the effects that one of those levels has, such as "Intercept" and "x"."""
        return []

    @property
    def loadings(self) -> Array:
        """The matrix that takes a level's coefficients, which are independent, to those effects."""
        return np.eye(len(self.variates))

    def turned(self, axes: Array) -> "Term":
        """The term whose coefficients are on other axes, which are the columns of a rotation."""
        return self

    @property
    def level_rows(self) -> Array | slice:
        """Where each of those levels is, when the coefficients are cut into rows of that many."""
        return slice(None)

    @property
    def needed(self) -> list[Variable]:
        """The variables that new data must have. `implied` can supply the term's others."""
        return self.variables

    def implied(self, frame: Frame) -> dict[Variable, Any]:
        """The values of the term's variables that a frame of new data lacks."""
        return {}

    def level_columns(self, frame: Frame) -> Array:
        """What multiplies the coefficients of each row's own level."""
        return self.columns(frame, None)

    def new_level_columns(self, frame: Frame) -> Array:
        """The same in the rows whose level training did not see; zero in the others."""
        assert self.grouping
        factor, levels = self.grouping
        return (
            self.columns(frame, None) * (level_codes(frame[factor], levels, factor.name, allow_new=True) < 0)[:, None]
        )

    def groups_at(self, where: Mapping[str, Array]) -> Array:
        """Then the level that each point of the effect belongs to."""
        return where[self.axes()[0].name]

    @property
    def by_level(self) -> tuple[Variable, Any] | None:
        """The factor and its level, if the term is the copy of one for that level."""
        return None

    @property
    def is_centred(self) -> bool:
        """Whether the effect is a part of the linear predictor, to which a constant could be added."""
        return False

    def grids(self) -> list[tuple[Variable, Array]]:
        """The curves that the term reads on a fixed grid, each with that grid."""
        return []

    def margin_sizes(self) -> list[int]:
        """About the `k` that made the term, if `diagnose` can try a larger one."""
        return []

    def neighbourhood(self, frame: Frame) -> Array | None:
        """Coordinates in which near rows have a similar effect; NaN for the rows that the term does not reach."""
        return None

    def curved_bases(self) -> list[Basis]:
        """The bases, one for each of the first penalties, that a test of linearity reduces to straight lines."""
        return []

    def integrand(self, frame: Frame, **options: Any) -> Integrand | None:
        """How the term is an integral of its effect along each row's curve."""
        return None

    def unknown_covariance(self, coef: Array) -> Array | None:
        """What a band adds for the parts of the effect that the data cannot show, and that the estimate leaves out."""
        return None

    def chosen_components(self) -> int:
        """The number of principal components, if the term chose it without regard to the response."""
        return 0

    def level_components(self) -> int:
        """The number of principal components, if they are those between or within subjects."""
        return 0

    def leading_scores(self, frame: Frame) -> Array:
        """In either case, the standardised scores on those components, and on some more."""
        raise NotImplementedError

    def plane(self) -> list[str]:
        """The horizontal and vertical coordinates, if curves can be drawn on the effect."""
        return []


_FOR_SOME_BASES = {"period": CYCLIC, "penalty": ("fourier",)}


def margin_specs(count: int, default_k: Any, **options: Any) -> list[BasisSpec]:
    """A basis for each margin, from options that are single values or hold one value for each.

    A single `period` or `penalty` is for those margins whose basis can have one.
    """
    each = {}
    for name, value in {**options, "default_k": default_k}.items():
        each[name] = list(value) if isinstance(value, tuple | list | np.ndarray) else [value] * count
        if len(each[name]) != count:
            wanted = "a single value" if count == 1 else f"one value, or {count} (one for each margin)"
            raise FunregError(f"{name} takes {wanted}, not {value!r}.")
    for name, bases in _FOR_SOME_BASES.items():
        takes = [bs in bases for bs in each.get("bs", [])]
        if any(takes) and np.isscalar(options.get(name)):
            each[name] = [options[name] if is_taken else None for is_taken in takes]
    return [BasisSpec(**{name: values[j] for name, values in each.items()}) for j in range(count)]


def product_penalties(table: Table, label: str, bases: list[Basis]) -> Array:
    """The penalties of the bases' tensor product, after checking that it fits in memory."""
    size = int(np.prod([basis.size for basis in bases]))
    check_memory(label, size, (8.0 * size + 2 * table.frames.resident_share * table.size) * size)
    return tensor_penalties([basis.penalty for basis in bases])
