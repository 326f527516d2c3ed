"""A likelihood of coefficients on other axes, which costs no new design."""

from dataclasses import dataclass, replace
from typing import NoReturn, Self

from funreg._typing import Array
from funreg.designs import Arrow
from funreg.designs.rotation import Rotation
from funreg.engine.likelihood import Expansion, Likelihood, ParameterTerms, Scale


@dataclass(eq=False, kw_only=True)
class Rotated(Likelihood):
    """The likelihood of c, where the coefficients of `original` are Rc. It serves the search and nothing before it."""

    original: Likelihood
    rotation: Rotation

    @classmethod
    def of(cls, original: Likelihood, rotation: Rotation) -> Self:
        return cls(
            family=original.family, nobs=original.nobs, floor=original.floor, original=original, rotation=rotation
        )

    def __post_init__(self) -> None:
        self.is_quadratic = self.original.is_quadratic
        self._back = self.rotation.inverse
        if self.family is not self.original.family:  # the search has moved its parameters
            self.original = replace(self.original, family=self.family)

    def expand(self, coef: Array, expected: bool = False) -> Expansion:
        deviance, gradient, hessian = self.original.expand(self.rotation.along(coef), expected)
        return Expansion(deviance, self._back.along(gradient), self._back.around(hessian))

    def hessian_changes(self, coef: Array, moves: Array, expected: bool) -> list[Arrow]:
        changes = self.original.hessian_changes(self.rotation.along(coef), self.rotation.along(moves), expected)
        return list(map(self._back.around, changes))

    def curvature(self, coef: Array, moves: Array, matrix: Arrow, expected: bool) -> tuple[Array, Array]:
        turned = self.rotation.along(coef), self.rotation.along(moves), self.rotation.around(matrix)
        gradient, second = self.original.curvature(*turned, expected)
        return self._back.along(gradient), second

    def parameter_terms(self, coef: Array) -> ParameterTerms:
        terms = self.original.parameter_terms(self.rotation.along(coef))
        first, second = (self._back.along(each, -1) for each in (terms.gradient_first, terms.gradient_second))
        hessians = list(map(self._back.around, terms.hessian_first))
        return ParameterTerms(terms.loglike_first, terms.loglike_second, first, second, hessians)

    def best_scale(self, deviance: float, flat_priors: float) -> Scale:
        return self.original.best_scale(deviance, flat_priors)

    def dispersion(self, coef: Array, step: Array, deviance: float, edf: float) -> tuple[float, bool]:
        return self.original.dispersion(self.rotation.along(coef), self.rotation.along(step), deviance, edf)

    def _unused(self, *args: object) -> NoReturn:
        raise NotImplementedError

    information = transformed = _unused  # type: ignore[assignment]
