"""The arguments that say how a panel's rows are grouped and weighted."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ecpanel.data.formulas.parsing import choose_effects
from ecpanel.data.tables.groupings import columns_of, find_other_keys, read_other_effects
from ecpanel.data.tables.keys import Key, default_effects, find_keys, is_name, key_names
from ecpanel.data.tables.table import Table
from ecpanel.messages import EcpanelError, check_choice, check_flag


@dataclass(frozen=True, eq=False)
class Specification:
    """The model's arguments of these names, as they were given."""

    entity: Any = None
    time: Any = None
    effects: str | None = None
    other_effects: Any = None
    weights: Any = None
    allow_repeats: bool = False
    linked_by: str | None = None  # the option, if any, by which errors link an entity's rows
    slopes: Any = None
    variance_by: Any = None
    dynamic: bool = False
    solver: str = "auto"
    structures: Mapping[str, Any] = field(default_factory=dict)  # the options that give effects one
    by_period: bool = False  # the errors have parameters for each period, which is then a label
    variance_formula: str | None = None
    sampling_weights: Any = None
    sorting: Any = None

    def __post_init__(self) -> None:
        check_choice("solver", self.solver, ("auto", "exact", "iterative"))
        for name in ("allow_repeats", "dynamic"):
            check_flag(name, getattr(self, name))
        if self.slopes is not None and not isinstance(self.slopes, Mapping):
            raise EcpanelError(
                "slopes must be a dict from an effect to its slopes, such as {'entity': ['x']}, "
                f"not a {type(self.slopes).__name__}."
            )

    @cached_property
    def others(self) -> dict[str, Any]:
        """The other effects, by name."""
        return read_other_effects(self.other_effects)

    def choose_effects(self, table: Table, in_formula: str | None) -> str:
        """Return "twoway", "entity", "time" or "none"."""
        default = default_effects(table, self.entity, self.time, bool(self.others))
        if self.linked_by and self.entity is None and table.index.nlevels != 2:
            default = "none" if self.time is not None and not self.others else default  # one series
        return choose_effects(self.effects, in_formula, "none" if self.by_period else default)

    def keys(self, table: Table, effects: str) -> dict[str, Key]:
        """Read the keys that were given: the entity, the time, then the others."""
        own = find_keys(table, self.entity, self.time, effects)
        if not own and not self.others:
            raise EcpanelError(
                "The rows have no keys. Name their columns with entity= and time=, or for a "
                "single series time= alone."
            )
        return own | find_other_keys(table, self.others)

    def free_columns(self, table: Table) -> list[Hashable]:
        """List the columns that serve neither as a key nor as the weights."""
        taken = key_names(table, self.entity) + key_names(table, self.time)
        taken += [name for item in self.others.values() for name in columns_of(table, item)]
        taken += columns_of(table, self.variance_by)
        taken += filter(is_name, (self.weights, self.sampling_weights))
        return [name for name in table.columns if name not in taken]
