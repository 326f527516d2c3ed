"""The words on the axes of an effect: what it runs over, what it measures, and what its band is."""

from funreg.formula import SIGMA
from funreg.inference import AdditiveFit
from funreg.layout import Block, Layout
from funreg.plotting.axes import position_label
from funreg.terms import Axis

_OF_MEAN = {  # by link
    "identity": "{}",
    "log": "log mean of {}",
    "sqrt": "square root of mean {}",
    "inverse": "1 / mean {}",
    "inverse_squared": "1 / (mean {})²",
}
_DERIVATIVES = {1: "derivative", 2: "second derivative"}
_TIME_UNITS = ("second", "minute", "hour", "day", "week", "month", "year")


def scale_of(fit: AdditiveFit, prefix: str = "") -> str:
    """What a linear predictor is, such as "log odds of died"."""
    family = fit.family
    response = fit.layout.response
    levels = response.levels or []
    name = response.variables[0].name
    if family.response_kind == "survival":
        return "log hazard ratio"
    if family.response_kind == "classes":
        return f"log odds of {prefix[:-1]} against {levels[0]}" if prefix else f"log odds of a higher {name}"
    if prefix == SIGMA:
        return f"log σ of {name}"
    if family.link == "log" and fit.layout.offsets and family.is_discrete:
        return f"log rate of {name}"
    if family.link in _OF_MEAN:
        return _OF_MEAN[family.link].format(name)
    if not family.is_discrete:
        return f"{family.link} of mean {name}"
    outcome = f"{name} = {levels[1]}" if levels else name
    return f"log odds of {outcome}" if family.link == "logit" else f"{family.link} of P({outcome})"


def quantity_of(fit: AdditiveFit, block: Block) -> str:
    """What a term's effect is. An intercept is a value of the predictor, and a hazard ratio is a change already."""
    scale = scale_of(fit, block.prefix)
    return scale if block.is_intercept or fit.family.response_kind == "survival" else f"effect on {scale}"


def unit_of(layout: Layout, block: Block) -> str:
    """Such as "per unit of bili × day": ∫ X(t) β(t) dt is on the scale, so β is per unit of both X and t."""
    names = [] if block.is_intercept else [name.removeprefix(block.prefix) for name in block.term.multipliers()]
    for axis in block.axes():
        if axis.runs_along_curves:
            ruler = layout.ruler(axis)
            names.append(ruler.name or axis.name if ruler.kind == "number" else "day")
    if len(names) == 1 and names[0] in _TIME_UNITS:
        return f"per {names[0]}"
    names = [f"({name})" if " + " in name or " - " in name else name for name in names]
    return f"per unit of {' × '.join(names)}" if names else ""


def axis_labels(layout: Layout, block: Block, axes: list[Axis]) -> dict[str, str]:
    """A label for each coordinate. Where a predictor and the response both have positions, each says whose."""
    has_both = block.grid is not None and any(axis.runs_along_curves for axis in axes)
    labels = {}
    for axis in axes:
        ruler = layout.ruler(axis)
        owner = axis.variable.name if axis.variable else layout.response.name
        if axis.measures_number:
            labels[axis.name] = position_label(ruler.named(owner))
        else:
            label = axis.label or position_label(ruler, axis.name)
            is_ambiguous = has_both and (axis.runs_along_curves or axis is axes[-1])
            labels[axis.name] = f"{label} of {owner}" if is_ambiguous else label
    return labels


def derivative_of(quantity: str, orders: dict[str, int]) -> str:
    """`orders` has one for the label of each continuous coordinate."""
    parts = [
        _DERIVATIVES.get(order, f"derivative {order}") + f" in {label}" * (len(orders) > 1)
        for label, order in orders.items()
        if order
    ]
    return f"{' of '.join(parts)} of {quantity}" if parts else quantity


def level_of(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"
