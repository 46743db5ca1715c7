"""A user's frame and formula, turned into validated arrays and integer codes."""

from ecpanel.data.build import panel_from_arrays, panel_from_formula
from ecpanel.data.context import caller_context
from ecpanel.data.panel import NewRows, Panel

__all__ = ["NewRows", "Panel", "caller_context", "panel_from_arrays", "panel_from_formula"]
