"""What must hold between the parts of a loaded object, beyond the shapes that the schema states.

Each rule yields pairs of a condition and what it means if the condition fails. A rule may rely on the conditions that
it has already yielded, and on the rules of the objects within its own.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from funreg._typing import Array
from funreg.bases.radial import exponents
from funreg.decompose import process_of
from funreg.decompose.components import own_process
from funreg.decompose.joint import processes_of
from funreg.formula import SIGMA

Conditions = Iterator[tuple[Any, str]]
Rule = Callable[[Any], Conditions]
_RULES: dict[str, list[Rule]] = {}

# Using a fit takes memory in proportion to the squares of these, so they may be large only if its arrays are too.
_FREE_COMPONENTS = 1000
_FREE_COMBINATIONS = 5000


def check_consistent(name: str, value: Any) -> None:
    """Raise ValueError if the object that was built from a record of this name contradicts itself."""
    for rule in _RULES.get(name, []):
        for holds, trouble in rule(value):
            if not holds:
                raise ValueError(f"{name} has {trouble}")


def _rule(*names: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        for name in names:
            _RULES.setdefault(name, []).append(rule)
        return rule

    return register


def _are_positions(index: Array, size: int) -> bool:
    return bool(((index >= 0) & (index < size)).all())


def _kinds(variables: list[Any]) -> list[str]:
    return [variable.kind for variable in variables]


def _reads(reader: Any, variables: list[Any]) -> Conditions:
    observed = {replace(variable, kind="observed") for variable in reader.users if variable.is_filled}
    yield (
        all(variable in reader.users or variable in observed for variable in variables),
        "a variable that it does not read",
    )


def _fills(reader: Any, variable: Any, n_positions: int) -> Conditions:
    yield variable.is_filled, "another kind of variable where curves belong"
    yield len(reader.fillers[variable.expression].grid) == n_positions, "two grids for the same curves"


# Bases and decompositions


@_rule("Piecewise", "Fourier")
def _basis(basis: Any) -> Conditions:
    yield basis.domain[0] <= basis.domain[1], "a domain that ends before it starts"
    yield basis.size <= prod(basis.coefficients.shape[:-1]), "more functions than can be independent"


@_rule("Piecewise")
def _pieces(basis: Any) -> Conditions:
    yield np.isfinite(basis.breaks).all(), "breaks that are not finite"
    yield (basis.breaks[1:] >= basis.breaks[:-1]).all(), "breaks out of order"


@_rule("Process")
def _process(process: Any) -> Conditions:
    yield process.size <= max(len(process.grid), _FREE_COMPONENTS), "more components than positions"


@_rule("FPCA")
def _fpca(fpca: Any) -> Conditions:
    yield fpca.n_components <= process_of(fpca).size, "more components than its process"
    overlaps = vars(fpca)["_overlaps"]
    yield overlaps is None or len(overlaps) == process_of(fpca).size + 1, "overlaps of another process"
    yield fpca.n_components <= own_process(fpca).size, "more components than its level"


@_rule("TwoLevelFPCA")
def _two_levels(result: Any) -> Conditions:
    sizes = [own_process(pc).size for pc in (result.between, result.within)]
    yield sum(sizes) == process_of(result.within).size, "levels of different processes"


@_rule("JointFPCA")
def _joint(result: Any) -> Conditions:
    yield result.n_components <= processes_of(result)[0].size, "more components than its processes"
    yield len(set(result.columns)) == len(result.columns), "two columns of one name"


# Terms


@_rule("Parametric")
def _parametric(term: Any) -> Conditions:
    yield term.start is not None or term.size == 1, "an intercept of several columns"
    yield term.axis is not None or len(term.coding) == 1, "several effects and no axis"


@_rule("Smooth")
def _smooth(term: Any) -> Conditions:
    n_products = term.size if term.constraint is None else len(term.constraint)
    yield prod(basis.size for basis in term.bases) == n_products, "bases of the wrong size"
    yield set(_kinds(term.variables)) == {"number"}, "a variable that is not a number"


@_rule("LinearFunctional")
def _linear_functional(term: Any) -> Conditions:
    yield prod(basis.size for basis in term.bases) == term.size, "bases of the wrong size"
    yield _kinds(term.variables[1:]) in ([], ["number"]), "variables of the wrong kinds"
    yield term.is_unknown is None or len(term.is_unknown) == term.bases[0].size, "unknown functions of another basis"
    yield term.window is None or term.names[0] == "s", "a window without positions s"


@_rule("LinearScores", "SmoothScores")
def _scores(term: Any) -> Conditions:
    yield len(term.variables) == 1, "several variables"
    yield term.grid is not None or term.variables[0].kind == "observed", "a variable that is not curves"


@_rule("JointLinearScores", "JointSmoothScores")
def _joint_scores(term: Any) -> Conditions:
    yield term.filled_grids is not None or set(_kinds(term.variables)) == {"observed"}, "a variable that is not curves"


@_rule("SmoothScores", "JointSmoothScores")
def _smooth_scores(term: Any) -> Conditions:
    yield sum(basis.size for basis in term.bases) == term.size, "bases of the wrong size"


@_rule("RandomEffect")
def _random_effect(term: Any) -> Conditions:
    yield _kinds(term.variables) in (["factor"], ["factor", "number"]), "variables of the wrong kinds"


@_rule("RandomSlopes")
def _random_slopes(term: Any) -> Conditions:
    yield _kinds(term.variables[:1]) == ["factor"], "variables of the wrong kinds"
    yield sum(part.size for part in term.parts) == term.size == len(term.penalties), "columns of other terms"
    of_parts = {variable for part in term.parts for variable in part.variables}
    yield of_parts == set(term.variables[1:]), "other variables than its parts"


@_rule("By")
def _by(term: Any) -> Conditions:
    yield term.variables == [*term.term.variables, term.by], "other variables than its parts"
    yield term.size == term.term.size, "another size than its term"
    yield term.by.kind == "either", "a multiplier of the wrong kind"
    yield term.level < len(term.levels or [None]), "a level beyond its levels"


@_rule("Nested")
def _nested(term: Any) -> Conditions:
    yield term.term.grouping and len(term.term.grouping[1]) == len(term.parents), "parents of other levels"
    yield term.variables[:-1] == term.term.variables and term.variables[-1].kind == "factor", "other variables"
    yield _are_positions(term.parents, len(term.levels)), "a parent beyond its levels"
    yield term.size % term.term.size == 0, "columns of another term"
    yield _are_positions(term.slots, term.size // term.term.size), "a level beyond its columns"


@_rule("Isotropic")
def _isotropic(term: Any) -> Conditions:
    dimension = len(term.variables)
    yield dimension <= 5 and dimension < 2 * term.m <= 8, "an order that does not suit its variables"
    yield len(term.weights) == len(exponents(dimension, term.m)) + len(term.knots), "weights for other knots"
    yield set(_kinds(term.variables)) == {"number"}, "a variable that is not a number"


@_rule("VariableDomain")
def _variable_domain(term: Any) -> Conditions:
    yield _are_positions(term.kept, prod(term.margin_sizes())), "functions beyond its bases"
    yield _kinds(term.variables) == ["any"], "a variable of the wrong kind"


@_rule("CurveInput")
def _curve_input(curve: Any) -> Conditions:
    yield (
        curve.variable.kind in (["curves"] if curve.noisy is None else ["denoised", "observed"]),
        "a variable of the wrong kind",
    )


@_rule("Projection")
def _projection(projection: Any) -> Conditions:
    n_coordinates = sum(curve.basis.size for curve in projection.curves) + len(projection.scalars)
    yield n_coordinates == len(projection.centre), "the wrong number of coordinates"
    yield set(_kinds(projection.scalars)) <= {"number"}, "a scalar that is not a number"


@_rule("Ridge")
def _ridge(term: Any) -> Conditions:
    yield term.variables == term.projection.variables, "other variables than its projection"


# Formulas


@_rule("OrdinaryTerms")
def _ordinary_terms(ordinary: Any) -> Conditions:
    yield ordinary.sections[0][0].stop >= 0, "fewer terms than its sections"
    for factors, names in zip(ordinary.factors, ordinary.names, strict=True):
        yield factors, "a term without factors"
        yield all(expression in ordinary.levels for _, expression in factors), "a factor of unknown levels"
        levels = [ordinary.levels[expression] for _, expression in factors]
        counts = [max(len(some), 2) for some in levels if some is not None]
        # Contrasts leave out one level of each factor, which is at most half of them.
        most = max(_FREE_COMBINATIONS, 2 ** min(len(counts), 12) * len(names))
        yield prod(counts) <= most, "far more combinations of levels than columns"


@_rule("Reader")
def _reader(reader: Any) -> Conditions:
    yield from _reads(reader, reader.ordinary.variables)
    for variable in reader.users:
        if variable.is_filled or variable.kind == "observed":
            yield variable.expression in reader.domains, "curves without a domain"
        if variable.is_filled:
            yield variable.expression in reader.fillers, "curves without a grid"
            filler = reader.fillers[variable.expression]
            yield filler.noisy or not (filler.is_sparse or variable.kind == "denoised"), "noisy curves without a model"
    for expression, filler in reader.fillers.items():
        covariates = reader.covariates.get(expression)
        for model in filter(None, [filler.noisy, vars(filler).get("gappy")]):
            yield len(model.slopes) in (0, covariates.size if covariates else 0), "slopes of other covariates"
        if covariates:
            yield from _reads(reader, covariates.variables)
            yield np.isin(covariates.columns, range(sum(map(len, reader.ordinary.names)))).all(), "unknown columns"


@_rule("Filler")
def _filler(filler: Any) -> Conditions:
    gappy = vars(filler).get("gappy")
    yield not gappy or not gappy.local or len(gappy.process.grid) == len(filler.grid), "gaps on another grid"


@_rule("Covariates")
def _covariates(covariates: Any) -> Conditions:
    widths = [1 if basis is None else basis.size for basis in covariates.numbers.values()]
    widths += [*map(len, covariates.factors.values()), *(pc.n_components for pc in covariates.curves.values())]
    yield len(covariates.columns) + sum(widths) == len(covariates.centre), "the wrong number of columns"


@_rule("Response")
def _response(response: Any) -> Conditions:
    yield response.grid is not None or not response.is_ragged, "curves without a grid"
    yield response.levels is None or response.grid is None, "both labels and a grid"


@_rule("Survival")
def _survival(response: Any) -> Conditions:
    yield set(_kinds(response.factors)) <= {"factor"}, "strata that are not factors"
    for codes, levels in zip(response.strata.T, response.factor_levels, strict=True):
        yield _are_positions(codes, len(levels)), "a stratum beyond its levels"
    yield len(set(map(tuple, response.strata))) == len(response.strata), "a stratum twice"


@_rule("Block")
def _block(block: Any) -> Conditions:
    yield block.along is not None or block.grid is None, "a grid without a basis along the response"
    yield block.along is None or block.grid is not None or block.along.size == 1, "a constant of several functions"
    yield block.along is not None or not block.term.varies, "a term that needs a functional response"
    yield all(np.isfinite(marks).all() for marks in block.rugs.values()), "a rug with marks that are not finite"


@_rule("Layout")
def _inputs_of_terms(layout: Any) -> Conditions:
    reader = layout.reader
    n_ordinary = sum(map(len, reader.ordinary.names))
    yield from _reads(reader, [*layout.response.variables, *layout.response.inputs, *layout.offsets])
    for block in layout.blocks:
        term = block.term
        yield (block.along is None) == (layout.response.grid is None), "a term for another kind of response"
        yield from _reads(reader, term.variables)
        for part in getattr(getattr(term, "term", term), "parts", [term]):
            if part.is_parametric and part.start is not None:
                yield part.start + part.size <= n_ordinary, "a term beyond its ordinary columns"
                yield set(_kinds(part.variables)) == {"ordinary"}, "an ordinary term without ordinary variables"
        for variable, grid in term.grids():
            yield from _fills(reader, variable, len(grid))


# Results


_LIKELIHOOD = "GAMResults", "ClassResults", "CoxResults", "FAMEResults"
_ADDITIVE = *_LIKELIHOOD, "BoostResults", "Bootstrap"


def _terms_of(*names: str) -> list[str]:
    """The names of the rules for these results' records, which hold before their terms are joined."""
    return [f"{name}.terms" for name in names]


@_rule(*_terms_of(*_ADDITIVE))
def _sizes_of_terms(stated: Any) -> Conditions:
    sizes = [block.size for block in stated.layout.blocks]
    yield [len(term.coef) for term in stated.terms] == sizes, "the wrong number of coefficients"


@_rule(*_terms_of(*_LIKELIHOOD))
def _estimates_of_terms(stated: Any) -> Conditions:
    size = sum(len(term.coef) for term in stated.terms)
    count = len(stated.family.estimated) * stated.family.shifts_coefficients
    shape = (size + count, count) if count else ()
    yield np.shape(stated.covariance.with_parameters) == shape, "a covariance of other parameters"


@_rule(*_terms_of("GAMResults", "ClassResults", "CoxResults"))
def _options_of_terms(stated: Any) -> Conditions:
    yield len(stated.options["sp"]) == sum(len(term.sp) for term in stated.terms), "other smoothing parameters"
    for term, block in zip(stated.terms, stated.layout.blocks, strict=True):
        shape = (block.levels, block.width, block.width) if stated.cov_type in ("bayesian", "frequentist") else ()
        yield np.shape(term.frequentist) == shape, "a frequentist covariance of the wrong shape"


@_rule(*_terms_of("Bootstrap"))
def _refits_of_terms(stated: Any) -> Conditions:
    yield len(stated.terms[0].refits) >= 2, "a single refit"
    for term, block in zip(stated.terms, stated.layout.blocks, strict=True):
        yield term.refits.shape[1] == (0 if block.term.grouping else block.size), "refits of the wrong size"


@_rule(*_terms_of("BoostResults"))
def _paths_of_terms(stated: Any) -> Conditions:
    chosen = stated.path.chosen
    yield _are_positions(chosen, len(stated.terms)), "a choice beyond its terms"
    yield len(stated.terms[0].draws) != 1, "a single refit"
    for term, count in zip(stated.terms, np.bincount(chosen, minlength=len(stated.terms)), strict=True):
        yield len(term.steps) == count, "steps of the wrong shape"
        yield term.shifts is None or term.shifts.shape[1] == len(stated.terms[0].coef), "shifts of another intercept"


@_rule(*_ADDITIVE)
def _additive(fit: Any) -> Conditions:
    yield len({block.levels for block in fit.layout.grouped}) <= 1, "groups with different levels"
    family = fit.family
    levels = fit.layout.response.levels
    if family.response_kind == "classes":
        yield levels and len(set(levels)) == len(levels) >= 2, "too few classes"
        yield family.values.keys() == family.for_levels(levels).values.keys(), "thresholds for other classes"
    else:
        yield levels is None or len(levels) == 2, "other than two labels"
    prefixes = family.prefixes(levels) + [SIGMA] * ("sigma" in family.predictions)
    yield list(dict.fromkeys(block.prefix for block in fit.layout.blocks)) == prefixes, "other linear predictors"
    yield fit.layout.response.is_by_row == (family.response_kind != "survival"), "a family for another response"


@_rule(*_LIKELIHOOD)
def _covariance(fit: Any) -> Conditions:
    """The layout must number the coefficients as the covariance does: the shared ones, and then level by level."""
    layout, covariance = fit.layout, fit.covariance
    random = [number for number, block in enumerate(layout.blocks) if block.is_grouped]
    yield covariance.random == random and bool(covariance.levels) == bool(random), "a covariance by other levels"
    order = [block.index for block in layout.shared]
    yield len(covariance.shared) == sum(map(len, order)), "a covariance of the wrong shape"
    if random:
        by_level = np.hstack([block.index.reshape(block.levels, -1) for block in layout.grouped])
        yield covariance.levels.slopes.shape[:2] == by_level.shape, "a covariance of the wrong shape"
        order.append(by_level.ravel())
    yield np.array_equal(np.concatenate(order), np.arange(layout.size)), "coefficients out of order"


@_rule(*_LIKELIHOOD)
def _likelihood(fit: Any) -> Conditions:
    layout = fit.layout
    yield set(fit.tests) == {block.label for block in layout.blocks if block.is_smooth}, "tests of other terms"
    if scatter := vars(fit).get("scatter"):
        grid = layout.response.grid
        sizes = {len(shape.loadings) for shape in scatter.shapes if len(shape.extremes) and shape.noise > 0}
        yield sizes == (set() if grid is None else {len(grid)}) and len(scatter.positions) > 0, "another's scatter"
    # Labels may coincide, and then the last term's are kept.
    for label, term in {block.label: block.term for block in layout.blocks if block.term.is_parametric}.items():
        if label in fit.covariance.level_df:
            yield len(fit.covariance.level_df[label]) == len(term.coding), "degrees of freedom for other levels"


@_rule("VarianceComponents")
def _components(components: Any) -> Conditions:
    yield _are_positions(components.pairs, len(components.pairs)), "a covariance of rows that it lacks"


@_rule("CurveComponents")
def _curve_components(components: Any) -> Conditions:
    yield components.largest < len(components.positions), "a position that it lacks"
    yield len({len(each.groups) for each in components.each if each}) < 2, "other components at other positions"


@_rule(*_LIKELIHOOD)
def _variances(fit: Any) -> Conditions:
    if (errors := fit.covariance.of_variances) is not None:
        sizes = [len(block.term.variates) for block in fit.layout.random]
        yield [len(fit.sp_of(block)) for block in fit.layout.random] == sizes, "variances of other effects"
        yield len(errors) == sum(size * (size + 1) // 2 for size in sizes) + 1, "errors of other variances"


@_rule("ClassResults")
def _classes(fit: Any) -> Conditions:
    yield fit.family.response_kind == "classes", "no classes"


@_rule("CoxResults")
def _cox(fit: Any) -> Conditions:
    yield not fit.layout.response.is_by_row and not fit.layout.grouped, "another kind of response"
    yield fit.baseline.slopes.shape[1] == len(fit.coef), "a baseline for other coefficients"
    yield len(fit.baseline.ends) == len(fit.layout.response.strata), "a baseline for other strata"
    yield _are_positions(fit.baseline.strata, len(fit.baseline.ends)), "a baseline beyond its strata"


@_rule("FAMEResults")
def _fame(fit: Any) -> Conditions:
    ridges = {block.label: block.term for block in fit.layout.blocks if hasattr(block.term, "projection")}
    yield ridges, "no index"
    yield ridges == {label: scaling.ridge for label, scaling in fit.scalings.items()}, "scalings of other indices"
    yield list(fit.scores.columns) == list(fit.scalings), "scores of other indices"


@_rule("FAMResults")
def _fam(fit: Any) -> Conditions:
    is_scalar = fit.response.grid is None
    yield is_scalar == (fit.response_fpca is None), "components for another kind of response"
    yield not is_scalar or len(fit.centre) == 1, "several means for one response"
    yield fit.predictor.kind == "observed", "a predictor that is not curves"
    yield from _reads(fit.reader, [fit.predictor, *fit.response.variables])


@_rule("KernelResults")
def _kernel_metric(fit: Any) -> Conditions:
    metric = fit.metric
    yield from _reads(fit.reader, metric.variables)
    for variable, centre, matrix in zip(metric.variables, metric.centres, metric.maps, strict=True):
        yield from _fills(fit.reader, variable, len(centre))
        yield len(matrix) == len(centre), "a metric of the wrong shape"
    yield sum(matrix.shape[-1] for matrix in metric.maps) == fit.points.shape[1], "points of the wrong size"


@_rule("KernelResults")
def _kernel_smoother(fit: Any) -> Conditions:
    response = fit.response
    n_labels = len(response.levels or [])
    n_columns = len(response.grid) if response.grid is not None else n_labels if n_labels > 2 else 1
    yield fit.smoother.y.shape[1] == n_columns and n_labels != 1, "responses of the wrong size"
    yield len(set(response.levels or [])) == n_labels, "a label twice"
    yield fit.cv_error.index.name in ("bandwidth", "n_neighbors"), "neither bandwidths nor neighbours"
    yield fit.cv_error.notna().any(), "no best bandwidth"
    yield not fit.is_local or fit.cv_error.index.dtype.kind == "i", "a fraction of a neighbour"
    yield not fit.is_local or fit.cv_error.idxmin() < len(fit.smoother.y), "more neighbours than curves"


@_rule("CrossValidation")
def _cross_validation(result: Any) -> Conditions:
    yield (
        (result.observed.dtype == "category") == (result.predictions.dtype == "category"),
        "predictions of another kind",
    )
    yield (result._points["weight"] > 0).all(), "observations without weight"
