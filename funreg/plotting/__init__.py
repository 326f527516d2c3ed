"""Drawing curves and tidy tables. Knows no model, and imports matplotlib only when it draws."""

from funreg.plotting.curves import plot_curves
from funreg.plotting.effects import draw_effect
from funreg.plotting.layout import open_panels, panels, text
