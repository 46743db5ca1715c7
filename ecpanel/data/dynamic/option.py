"""What `dynamic=True` refuses, and what it makes of a panel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from ecpanel.data.dynamic.conditions import Rows
from ecpanel.data.dynamic.dynamics import ADDED, Dynamics
from ecpanel.data.dynamic.history import History
from ecpanel.data.dynamic.runs import Runs
from ecpanel.data.formulas.parsing import Term
from ecpanel.data.formulas.parts import Sheet
from ecpanel.data.panel import Panel
from ecpanel.data.reading import Reading
from ecpanel.data.tables.keys import roles_in
from ecpanel.messages import EcpanelError


def check_dynamic(reading: Reading, formula: str | None) -> None:
    """Raise for an option under which the likelihood given the initial rows is another."""
    given = reading.effects.specification
    refusals = {
        "arrays, as it must find the outcome's lags. Use from_formula": formula is None,
        f"{given.linked_by}. Add a further lag of the outcome instead": given.linked_by,
        "variance_formula=. Use variance_by=, or cov_type='robust'": given.variance_formula,
        "random slopes, which the initial outcome would hold too. Drop them": reading.slopes.sets,
        "instruments. Leave out dynamic=, and instrument the lag too": reading.design.instrumented,
        "sampling_weights=. Leave them out": given.sampling_weights is not None,
        "allow_repeats=True. Give each entity one row in a period": given.allow_repeats,
        "a model that has no entity effect, in which a lag needs no care. Leave it out": (
            "entity" not in roles_in(reading.effects.kind)
        ),
    }
    for refusal in compress(refusals, refusals.values()):
        raise EcpanelError(f"dynamic=True does not go with {refusal}.")


def conditioned(panel: Panel, history: History, sheet: Sheet, terms: Sequence[Term]) -> Panel:
    """Give each run an effect, and add the terms on which it is projected."""
    assert panel.kept is not None
    design, with_periods = panel.design, panel.effects == "twoway"
    runs = Runs.of(history.cells[panel.kept])
    own = Rows(design, sheet, history.cells, runs, panel.column, history.outcome)
    dynamics = Dynamics.of(history, own, terms, panel.keys, with_periods)
    added = np.array([*dynamics.values.values()])[:, dynamics.runs.codes]
    return replace(
        panel,
        dense=np.vstack([panel.dense[:-1], added, panel.dense[-1:]]),
        names=(*panel.names, *dynamics.values),
        keys=panel.keys | {"entity": dynamics.run_key(panel.keys["time"])},
        design=replace(design, term_of=design.term_of | dict.fromkeys(dynamics.values, ADDED)),
        dynamics=dynamics,
    )
