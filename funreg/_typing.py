"""Type aliases used throughout. Those of matplotlib and statsmodels cost no import when the package runs."""

from typing import TYPE_CHECKING, Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure as Figure
    from statsmodels.iolib.summary import Summary as Summary
else:
    Axes = Figure = Summary = Any
