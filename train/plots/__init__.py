"""Pictures. Each function draws on the matplotlib axis that it is given, and none needs a display."""

from ._canvas import figure
from ._curves import curves
from ._modules import kernel, place_field, waves
from ._worlds import route, segraph

__all__ = ["curves", "figure", "kernel", "place_field", "route", "segraph", "waves"]
