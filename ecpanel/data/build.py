"""The two ways in, a formula or arrays, and the steps that they share."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ecpanel.data.between import code_between_levels
from ecpanel.data.dynamic.history import History, take_lags
from ecpanel.data.dynamic.option import check_dynamic, conditioned
from ecpanel.data.formulas.design import Design, build_values
from ecpanel.data.formulas.doubts import boolean_notes, term_notes, term_remarks
from ecpanel.data.formulas.outcome import check_instruments, outcome_terms
from ecpanel.data.formulas.parts import Sheet
from ecpanel.data.formulas.preparation import Preparation
from ecpanel.data.formulas.storage import note_storage
from ecpanel.data.panel import Panel, weight_column
from ecpanel.data.reading import Reading, read_arrays, read_formula
from ecpanel.data.sampling import read_sampling_weights
from ecpanel.data.slopes import SlopeDesign
from ecpanel.data.sources import Sources
from ecpanel.data.specification import Specification
from ecpanel.data.tables.columns import (
    complete_rows,
    is_numeric,
    missing_rows,
    plain_values,
    read_weights,
    rows,
)
from ecpanel.data.tables.keys import (
    ROLES,
    Key,
    check_repeats,
    encode_keys,
    with_both_roles,
)
from ecpanel.data.tables.labels import Coded, check_labels
from ecpanel.data.tables.table import (
    Table,
    align,
    as_frame,
    as_series,
    as_table,
    check_length,
    has_labels,
    unwrap,
)
from ecpanel.data.terms import ERRORS
from ecpanel.data.variance_key import VarianceKey, find_variance_key
from ecpanel.messages import EcpanelError, warn


def panel_from_formula(
    formula: str, data: Any, specification: Specification, context: Mapping[str, Any]
) -> Panel:
    """Build a panel from a formula, whose names are columns or else come from `context`."""
    table = as_table(data)
    return _assemble(table, read_formula(formula, table, specification, context), formula)


def panel_from_arrays(dependent: Any, exog: Any, specification: Specification) -> Panel:
    """Build a panel from the dependent variable and the regressors. No intercept is added."""
    vectors = (
        specification.entity,
        specification.time,
        specification.weights,
        specification.sampling_weights,
        specification.variance_by,
    )
    others = *specification.others.values(), *(specification.slopes or {}).values()
    outcome, table = _join(unwrap(dependent), unwrap(exog), (*vectors, *others))
    return _assemble(table, read_arrays(outcome, table, specification), None)


def _join(dependent: Any, exog: Any, others: Sequence[Any]) -> tuple[pd.Series, Table]:
    """Put the regressors in the rows of the dependent variable, under the user's row labels."""
    outcome = as_series(dependent, "dependent")
    labelled = (item for item in (dependent, exog, *map(unwrap, others)) if has_labels(item))
    index = next(labelled, outcome).index
    check_length(len(outcome), len(index), "dependent")
    frame = pd.DataFrame(index=index) if exog is None else as_frame(exog, "exog")
    check_length(len(frame), len(index), "exog")
    if has_labels(exog):
        frame = align(frame, index, "exog")
    return outcome, Table(frame, frame.columns.tolist(), index)


def _assemble(table: Table, reading: Reading, formula: str | None) -> Panel:
    columns, dependent, design, slopes, effects, instruments = reading
    specification = effects.specification
    keys, weights = specification.keys(table, effects.kind), specification.weights
    if specification.variance_by is not None:
        keys[ERRORS] = find_variance_key(table, specification.variance_by, keys)
    weight = None if weights is None else weight_column(table, weights)
    _check_has_rows(len(table.index))
    sheet = Sheet(dict(columns), table.index, design.captured)
    terms = [term for each in (design, *slopes.designs) for term in each.terms]
    terms = [term for term in terms if term.text not in design.instrumented]
    own, remarks = outcome_terms([*terms, *instruments.terms], dependent, sheet)
    remarks += check_instruments(design, instruments, dependent, own, columns)
    storage = note_storage(design.factors.values(), columns)
    design = replace(design, outcome_terms=own, storage=storage)
    lags: dict[str, int] = {}
    if specification.dynamic:
        check_dynamic(reading, formula)
        (design, lags), remarks = take_lags(design, dependent, sheet), []
    written = design  # its terms, before any part of them has become a column
    work = Preparation(
        sheet, keys, list(design.factors.values()), dependent, slopes=slopes.expressions,
        instruments=list(instruments.factors.values()),
    )  # fmt: skip
    work.before_dropping()
    outcome = [name for name in dependent.names if name in columns]
    history = History.of(lags, outcome, work) if lags else None
    required = sheet.required(work.dependent, *work.regressors, *work.slopes, *work.instruments)
    keep, missing = find_complete({name: sheet.missing(name) for name in required}, keys, weight)
    count = len(table.index) if keep is None else int(np.count_nonzero(keep))
    if work.shortfall is not None:
        if not count:
            raise EcpanelError(f"Every row has a missing value. {work.shortfall.warning}")
        remarks.append(work.shortfall)
    notes = report_missing(missing, count, len(table.index))
    sampled = None
    if specification.sampling_weights is not None:
        column = weight_column(table, specification.sampling_weights, "sampling_weights")
        keep, sampled, zeros = read_sampling_weights(column, keep)
        count, notes = len(sampled), notes + zeros
    if history is not None and keep is not None:  # initial rows are in use too
        lost = len(keep) - count - history.count_initial(keep)
        absent = ", ".join(f"{c}: {n:,}" for c, n in missing.items() if n and c not in lags)
        why = f"a value ({absent}) or a lag" if absent else "a lag"
        notes = [f"Dropped {rows(lost)} of {len(keep):,} that lack {why}."] * bool(lost)
    # If a term reads other rows, a misspelt label matters in a dropped row, and may be why it is.
    relevant = None if len(sheet.columns) > len(columns) else keep
    notes += check_labels(
        part.select(relevant).labels
        for key in keys.values()
        for part in key.parts
        if part.labels.dtype.kind not in "iu"  # integers raise no doubt, so spare their selection
    )
    coded, sources = encode_keys(keys, keep), {name: key.source for name, key in keys.items()}
    by_level = VarianceKey(coded.pop(ERRORS), sources.pop(ERRORS)) if ERRORS in keys else None
    coded = with_both_roles(coded)
    position = None
    if specification.linked_by is not None:  # the errors' structure will check the cells
        position = _positions(work, specification, coded["time"], keep)
        if "entity" not in keys and len(coded["entity"].labels) > 1:
            raise EcpanelError(
                f"{specification.linked_by} needs the entity of each row, since some periods have "
                "several. Name its column with entity=."
            )
    elif not specification.allow_repeats and all(role in keys for role in ROLES):
        check_repeats(coded["entity"], coded["time"])
    weights = None if weight is None else read_weights(weight, keep)
    work.after_dropping(keep, weights)
    keys.clear()  # frees the codes of all the rows before the largest array is made
    design = design.prepared(work.regressors, work.steps, sheet.needs)
    if formula is None:
        design = replace(design, has_own_constant=_has_constant(design, columns, keep))
    built = build_values(design, sheet.columns, keep, work.dependent, count, True)
    dense, design, sets = built
    slopes = _prepared_slopes(slopes, work, design, columns)
    slopes, recoded = code_between_levels(slopes, sheet.columns, keep, coded)
    slope_values, slopes = slopes.build(sheet.columns, keep, count)
    instruments = instruments.prepared(work.instruments, [], sheet.needs)
    outside, instruments, _ = build_values(instruments, sheet.columns, keep, None, count)
    designs = design, instruments, *slopes.designs
    remarks += [r for each in designs for r in term_remarks(each, dependent)]
    caveats = [remark.caveat for remark in work.remarks + remarks] + recoded
    panel = Panel(
        dense=dense,
        sets=sets,
        keys=coded,
        weights=weights,
        names=design.names or (),
        dependent=dependent.text,
        index=table.kept_index(keep),
        effects=effects.kind,
        formula=formula,
        given_index=table.kept_index(None),
        kept=keep,
        design=design,
        key_sources=sources,
        calendar=work.calendar,
        position=position,
        linked_by=specification.linked_by,
        by_period=specification.by_period,
        caveats=tuple(dict.fromkeys(caveats)),
        slope_terms=slopes.terms,
        variance_terms=slope_values.pop(ERRORS, None),
        slopes=slope_values,
        slope_design=slopes,
        written=effects.written,
        may_repeat=bool(specification.allow_repeats),
        variance_key=by_level,
        instruments=outside,
        instrument_terms=tuple(term.text for term in instruments.terms),
        sampling_weights=sampled,
        sources=replace(Sources.of(sheet, columns, built, keep), weights=sampled),
    )
    if history is not None:
        panel = conditioned(panel, history, sheet, written.terms)
    notes += [remark.warning for remark in remarks]
    notes += [note for each in designs for note in term_notes(each, count)]
    notes += [note for each in slopes.designs for note in boolean_notes(each)]
    for note in dict.fromkeys(notes):
        warn(note)
    return panel


def _positions(
    work: Preparation, specification: Specification, periods: Coded, keep: np.ndarray | None
) -> np.ndarray:
    """Place the rows in use in time. Periods that have their own parameters are just numbered."""
    assert specification.linked_by is not None
    if specification.by_period:
        work.key("time", specification.linked_by)
        return periods.codes.astype(np.int64)
    return work.positions(specification.linked_by)[slice(None) if keep is None else keep]


def _prepared_slopes(
    slopes: SlopeDesign, work: Preparation, fixed: Design, columns: Mapping[str, pd.Series]
) -> SlopeDesign:
    """Have the slopes look up the columns that were made for them."""
    if not slopes.sets:
        return slopes
    storage = note_storage(slopes.expressions, columns)
    # One that is picked from the regressors has their design, which has learnt all it needs.
    designs = (
        fixed if own.only else own.design.prepared(work.slopes, [], work.sheet.needs)
        for own in slopes.sets
    )
    return replace(slopes.with_designs(designs), steps=work.slope_steps, storage=storage)


def find_complete(
    missing: Mapping[str, np.ndarray | None], keys: Mapping[str, Key], weight: pd.Series | None
) -> tuple[np.ndarray | None, dict[Hashable, int]]:
    """Choose the complete rows (None for all), and count each column's missing values."""
    marks: list[tuple[Hashable, np.ndarray | None]] = list(missing.items())
    marks += [(part.labels.name, part.missing()) for key in keys.values() for part in key.parts]
    marks += [] if weight is None else [(weight.name, missing_rows(weight))]
    keep, counts = complete_rows(marks)
    return keep, {name: counts.get(name, 0) for name, _ in marks}


def report_missing(missing: Mapping[Hashable, int], kept: int, total: int) -> list[str]:
    """Word the warning about the dropped rows, if any; raise if no row is left."""
    _check_has_rows(total)
    if kept == total:
        return []
    by_column = ", ".join(f"{name}: {count:,}" for name, count in missing.items() if count)
    if not kept:
        raise EcpanelError(
            f"Every row has a missing value ({by_column}). Fill in or leave out the emptiest "
            "columns."
        )
    return [f"Dropped {rows(total - kept)} of {total:,} with missing values ({by_column})."]


def _check_has_rows(total: int) -> None:
    if not total:
        raise EcpanelError("The data have no rows. Check the filter or the file they came from.")


def _has_constant(
    design: Design, columns: Mapping[str, pd.Series], keep: np.ndarray | None
) -> bool:
    """Say whether a regressor is a nonzero constant. It matters only beside a category."""
    regressors = [columns[name] for name in design.variables]
    if all(column.dtype.kind in "iufb" for column in regressors):
        return False
    plain = (plain_values(column, keep) for column in regressors)
    return any(is_numeric(values) and values.min() == values.max() != 0 for values in plain)
