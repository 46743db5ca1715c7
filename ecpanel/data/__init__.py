"""A user's frame and formula, turned into validated arrays and integer codes."""

from ecpanel.data.build import panel_from_arrays, panel_from_formula
from ecpanel.data.context import caller_context
from ecpanel.data.panel import NewRows, Panel
from ecpanel.data.table import is_dask

__all__ = [
    "NewRows",
    "Panel",
    "caller_context",
    "is_dask",
    "panel_from_arrays",
    "panel_from_formula",
]
