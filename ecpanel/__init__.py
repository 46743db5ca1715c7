"""Error-components panel regression, with intervals that hold at a zero variance."""

from ecpanel.messages import EcpanelError, EcpanelWarning
from ecpanel.model import ErrorComponents, from_linearmodels
from ecpanel.results import ErrorComponentsResults

__all__ = [
    "EcpanelError",
    "EcpanelWarning",
    "ErrorComponents",
    "ErrorComponentsResults",
    "from_linearmodels",
]
