"""The likelihood of any structures, by the general engine."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import numpy as np

from ecpanel.covariance.effects import describe_effects, structure_blocks
from ecpanel.covariance.errors import RESIDUAL, ErrorStructure, Simpler
from ecpanel.data import Layout
from ecpanel.likelihood.checks.estimability import explained
from ecpanel.likelihood.checks.identification import check_size, first_relation
from ecpanel.likelihood.domain import (
    RESID,
    ParameterBlock,
    each_parameter,
    effect_entries,
    flat_directions,
)
from ecpanel.likelihood.prepare import Baseline
from ecpanel.likelihood.search.units import Degeneracy, UnitLikelihood
from ecpanel.likelihood.sums.arrangement import Blocks, arrange
from ecpanel.likelihood.sums.nesting import Nesting
from ecpanel.likelihood.sums.rows import Fold, Rows
from ecpanel.likelihood.sums.terms import Placement, reduce_terms
from ecpanel.likelihood.units.arrangement import (
    MOST_NUMBERS,
    Arrangement,
    arrangements,
    best_arrangement,
)
from ecpanel.likelihood.units.closed_form import (
    units_of_entities,
    units_of_sample,
    units_of_strata,
    units_of_sums,
)
from ecpanel.likelihood.units.parts import Effect, Errors
from ecpanel.likelihood.units.solution import Units
from ecpanel.messages import EcpanelError, listing
from ecpanel.numerics import short_cuts
from ecpanel.numerics.compiled import Floats

_TOO_LARGE = (
    f"The model is too large for these errors: it would need over {8e-9 * MOST_NUMBERS:.0f} GB of "
    "memory, for groups with thousands of rows or effects with thousands of crossed levels. Use "
    "errors='independent' with one variance; fit(cov_type='clustered') then allows for any "
    "variances and correlations of an entity's errors."
)
_CALL, _ROW_WORK = 1e5, 20  # a closed form's cost: for an evaluation, and for each row and column
_BLOCK = 1e7  # and for each block


@dataclass(frozen=True, eq=False)
class GeneralModel:
    """A model's covariance, in the engine's terms. Its rows must be in memory."""

    layout: Layout
    structure: ErrorStructure
    effect_blocks: tuple[ParameterBlock, ...]

    @cached_property
    def _blocks(self) -> tuple[ParameterBlock, ...]:
        errors = *self.structure.variances, *self.structure.blocks
        return *self.effect_blocks, *errors, *structure_blocks(self.layout)

    @property
    def _in_ratios(self) -> bool:
        """Whether the errors have one variance, and the model has other parameters too."""
        return self.structure.variances == (RESIDUAL,) and len(self._blocks) > 1

    @cached_property
    def _errors(self) -> Errors:
        errors = self.structure.described()
        if self._in_ratios:
            return errors._replace(size=errors.size - 1, unit_variance=True)
        return errors

    @cached_property
    def _effects(self) -> Mapping[int, Effect]:
        names = [n for n in each_parameter(self._blocks) if n != RESID or not self._in_ratios]
        return describe_effects(self.layout, self.effect_blocks, names)

    @property
    def _has_closed_form(self) -> bool:
        by_entity = self._errors.entities is not None and not self.layout.sampled
        if self.layout.sorting:
            return self.structure.is_plain and not self.layout.slopes
        return self._in_ratios and (self.structure.is_plain or by_entity)

    def _arrangements(
        self, basis: Floats, rotations: list[Floats], rows: Rows
    ) -> list[Arrangement]:
        entries = effect_entries(self.effect_blocks)
        return arrangements(rows, self._effects, self._errors, entries, basis, rotations)

    def check_size(self, fold: Fold) -> None:
        """Raise if memory could not hold the units, before the fit that they would start from."""
        if not self._has_closed_form:
            rotations = [np.eye(len(self.layout.terms_of(f))) for f in self.layout.ranked]
            options = fold(
                partial(self._arrangements, np.eye(len(self.layout.names) + 1), rotations)
            )
            if not any(option.fits_in_memory for option in options):
                raise EcpanelError(_TOO_LARGE)

    def _in_closed_form(self, baseline: Baseline, rows: Rows) -> tuple[Units, float, int]:
        """Return the units, the cost of an evaluation, and the order of its largest matrix."""
        basis, rotations, errors = baseline.basis, list(baseline.rotations), self._errors
        blocks = Blocks.dense(sum(rows.levels[1:]))
        if not (self.layout.structures or self.layout.sorting):
            blocks = arrange(Nesting.of(rows), len(basis), compiled=False)
        placement = Placement.of(blocks, rows.levels, [len(rotation) for rotation in rotations])
        with explained(self.layout):
            check_size(placement.by_term, max(len(self._effects[0].places), 1))
        width = placement.by_term.size + len(basis)
        if self.structure.is_plain and not (self.layout.slopes or self.layout.without_effect):
            units, work = units_of_strata(rows, basis, placement, self._effects)
            return units, _CALL + placement.by_term.cost(len(basis)) + work, width
        cost = _CALL + placement.by_term.cost(len(basis)) + _ROW_WORK * self.layout.nobs * width
        if errors.entities is None or errors.step is None:
            effects = self._effects
            if self.layout.without_effect:  # its terms are zero, and so have no effect
                rotations[0] = np.zeros((1, 1))
                effects = {**effects, 0: Effect.without_variance()}
            sums = reduce_terms(rows, basis, rotations, placement)
            return units_of_sums(sums, placement, effects), cost, width
        make_part = partial(errors.entities, place=len(effect_entries(self.effect_blocks)))
        arguments = placement, self._effects, basis, rotations, errors.step, make_part
        return units_of_entities(rows, *arguments), cost, width

    def _of_sample(self, baseline: Baseline, rows: Rows) -> tuple[Units, float, int] | None:
        """Do likewise with sampling weights, unless many small groups are cheaper as matrices."""
        assert rows.sampling is not None
        basis, rotations = baseline.basis, list(baseline.rotations)
        cost = _CALL + _ROW_WORK * self.layout.nobs * len(basis)
        if rows.codes[1:]:
            cost += _BLOCK * self.layout.levels[rows.sampling.key]
            matrices = best_arrangement(self._arrangements(basis, rotations, rows))
            if matrices is not None and matrices.cost < cost:
                return None
        units, placement = units_of_sample(rows, basis, rotations, self._effects)
        return units, cost, placement.by_term.size + len(basis)

    def _extended(self, independent: Floats) -> Iterator[tuple[Floats, bool]]:
        """Yield the structures' starts from variances under independent errors, and if further."""
        factor, row, column = effect_entries(self.effect_blocks).T
        of_entity, (*effects, resid) = (factor == 0) & self.layout.linked, independent
        entity = float(np.dot(effects, of_entity & (row == column)))
        structures = self.layout.structures
        of_errors = self.structure.starts(entity, float(resid))
        for start, *others in product(of_errors, *(each.starts() for each in structures.values())):
            kept = np.where(of_entity, start.kept, 1.0) * effects
            for name, other in zip(structures, others, strict=True):
                kept[factor == self.layout.ranked.index(name)] *= other.inflation
            if (further := sum(each.further for each in (start, *others))) < 2:
                values = kept, start.values, *(other.values for other in others)
                yield np.concatenate(values), bool(further)

    def _degeneracies(self) -> Iterator[Degeneracy]:
        """The errors can do without their own parameters, and an effect without its variance."""
        names = list(each_parameter(self._blocks))
        simpler = [self.structure.degenerate()]
        for factor, structure in self.layout.structures.items():
            if further := each_parameter(structure.blocks):
                held = f"sigma2_{factor}", *further
                simpler.append(Simpler(held, [{name: 1.0} for name in held]))
        for each in filter(None, simpler):
            rows = [[row.get(name, 0.0) for name in names] for row in each.directions]
            yield Degeneracy(np.array(rows), np.array([*map(names.index, each.held)]))

    def _starts(self, baseline: Baseline) -> tuple[Floats, Floats]:
        """Return the usual and the further starts, from the model with independent errors.

        Its own starts count too, as a null can have a maximum at which an effect is huge.
        """
        starts = [start for peak in baseline.maxima for start in self._extended(peak)]
        if self.layout.nobs < short_cuts.FEW_STARTS_FROM and self._in_ratios:
            starts += [next(self._extended(start)) for start in baseline.starts[1:]]
        usual = np.array([start for start, is_further in starts if not is_further])
        further = [start for start, is_further in starts if is_further]
        return usual, np.reshape(further, (-1, usual.shape[1]))

    def likelihood(self, baseline: Baseline, fold: Fold) -> UnitLikelihood:
        """Arrange the rows, or raise if the model cannot be estimated."""
        blocks, first, arrangement = list(self._blocks), len(self.effect_blocks), None
        closed = self._of_sample if self.layout.sampled else self._in_closed_form
        if self._has_closed_form and (found := fold(partial(closed, baseline))):
            units, cost, order = found
        else:
            options = fold(partial(self._arrangements, baseline.basis, list(baseline.rotations)))
            if (arrangement := best_arrangement(options)) is None:
                raise EcpanelError(_TOO_LARGE)
            units, cost = arrangement.units(condense=True), arrangement.cost
            order = max(arrangement.width, int(arrangement.partition.lengths.max()))
            for place in first + np.flatnonzero(arrangement.partition.zero_is_regular):
                blocks[place] = blocks[place]._replace(poles=(-math.inf, math.inf), margin=0.0)
        usual, further = self._starts(baseline)
        likelihood = UnitLikelihood(
            units, len(baseline.basis) - 1, usual[0], self.layout.nobs, cost, order, tuple(blocks),
            incidental=self.structure.is_incidental, in_ratios=self._in_ratios, usual=usual,
            further=further, degeneracies=(*self._degeneracies(),), arrangement=arrangement,
            spike=self.structure.spike,
        )  # fmt: skip
        if arrangement is not None or self.layout.sorting:
            self._check_identified(likelihood)
        return likelihood

    def _check_identified(self, likelihood: UnitLikelihood) -> None:
        """Raise if the information is singular at a start, which is no special place."""
        # An effect's structure has no information where its variance is 0, so those are left out.
        names = [n for n, b in each_parameter(likelihood.blocks).items() if b.effect is None]
        flat = flat_directions(likelihood.blocks)  # these are known, and no fault of the errors
        known, own = likelihood.nobs * flat.T @ flat, np.s_[: len(names), : len(names)]
        both = (likelihood.variance_information(reml) + known for reml in (False, True))
        if places := first_relation(*(information[own] for information in both)):
            *others, name = (names[place] for place in places)
            cause = "the regressors fit its rows exactly"
            if others:
                cause = f"the rows are too few to tell it from {listing(others)}"
            of_effect = self.layout.sorting and name not in self.layout.error_variances
            remedy = "Leave out sorting=." if of_effect else self.structure.simpler
            raise EcpanelError(f"{name} cannot be estimated: {cause}. {remedy}")
