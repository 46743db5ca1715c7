"""Error-components panel regression, with intervals that hold at a zero variance."""

from ecpanel.comparison import compare
from ecpanel.messages import EcpanelError, EcpanelWarning
from ecpanel.model import ErrorComponents, from_linearmodels
from ecpanel.results import ErrorComponentsResults
from ecpanel.warm_up import precompile

__version__ = "0.9.0"

__all__ = [
    "EcpanelError",
    "EcpanelWarning",
    "ErrorComponents",
    "ErrorComponentsResults",
    "compare",
    "from_linearmodels",
    "precompile",
]
