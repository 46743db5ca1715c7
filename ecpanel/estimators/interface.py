"""What an estimator declares. `ErrorComponents.fit` and the reports ask nothing else of it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ecpanel.covariance.assembly import assemble
from ecpanel.covariance.errors import ErrorStructure
from ecpanel.data import Layout
from ecpanel.likelihood.objective import PanelObjective
from ecpanel.likelihood.sums.rows import Fold
from ecpanel.lrc.hypotheses.faces import zero_variances
from ecpanel.lrc.hypotheses.nulls import Hypothesis, Stated, read_hypothesis
from ecpanel.lrc.objective import Convergence, Matrix, record
from ecpanel.lrc.options import Options
from ecpanel.lrc.testing import METHOD_NAMES, TestResult
from ecpanel.messages import EcpanelError
from ecpanel.numerics.compiled import Floats
from ecpanel.postfit.diagnostics.advice.remedies import Asked
from ecpanel.postfit.diagnostics.mundlak import hausman_test
from ecpanel.postfit.fitted import Sample
from ecpanel.postfit.inference import Inference, Route
from ecpanel.postfit.nested import test_nested
from ecpanel.postfit.note import Note

LRC = "the LRC_alpha test of Dufour and Tuvaandorj (2025)"
FEW_LEVELS = 20  # below this the chi-square limit visibly undercovers
FEW_GROUPS = 50  # a sandwich needs more, as it estimates fourth moments


class RejectedBounds(NamedTuple):
    """The parameters and the singular matrices that the data would put beyond their bounds."""

    names: list[str]
    matrices: list[Matrix]


@dataclass(frozen=True, eq=False)
class Estimator(Inference, ABC):
    """The class is an estimator, and an instance its estimates for one sample."""

    method: str

    titles: ClassVar[Mapping[str, str]]  # by the values of `method` that choose it
    options: ClassVar[tuple[str, ...]] = ()  # the arguments of `fit` that are its own
    maximises: ClassVar[bool] = False  # the likelihood, for any errors and with any solver
    has_likelihood: ClassVar[bool] = True  # the Gaussian one describes its model
    takes_instruments: ClassVar[bool] = False  # those of a formula, which it then needs
    has_t_tests: ClassVar[bool] = True
    criterion: ClassVar[str] = "Log-likelihood"  # what a report calls `loglik`
    model_kind: ClassVar[str] = ""  # the first word of a summary's title
    dropped_rows: ClassVar[str] = "Rows dropped"

    @classmethod
    def serves(cls, layout: Layout) -> bool:
        """Tell whether such a model is for this class, or for a later one with the same methods."""
        return True

    @classmethod
    def objective_of(cls, layout: Layout, errors: ErrorStructure, fold: Fold) -> PanelObjective:
        """Read a model's rows into its likelihood."""
        return assemble(layout, errors, fold)

    @classmethod
    def covariance_for(cls, cov_type: str, has_clusters: bool) -> str:
        """Return the `cov_type` that a fit gets when this one is asked for."""
        return cov_type

    @classmethod
    @abstractmethod
    def fit(cls, method: str, objective: PanelObjective, sample: Sample, **options: Any) -> Self:
        """Estimate the model, or raise an `EcpanelError` if it is not covered."""

    @property
    def title(self) -> str:
        """The estimator's name in a table."""
        return self.titles[self.method]

    @property
    def asked(self) -> Asked:
        """The fit, as advice refers to it."""
        return Asked(self.method, self.fitted, self.maximises)

    @property
    def is_reml(self) -> bool:
        """Whether `loglik` is the restricted one."""
        return False

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimates, if there is one."""
        return math.nan

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return 2 * self.fitted.parameters.rank - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion."""
        return self.fitted.parameters.rank * math.log(self.fitted.layout.nobs) - 2 * self.loglik

    @cached_property
    def convergence(self) -> Convergence:
        """The record of the search, which an estimator in closed form does not need."""
        return replace(record(self.maxima), maxima=(self.loglik,))

    @property
    def is_weakly_identified(self) -> bool:
        """Whether some parameters may not be identified, so that every row is the ratio's."""
        return bool(len(self.objective.weak_directions()))

    @cached_property
    def singular(self) -> list[tuple[Matrix, int]]:
        """The covariance matrices that are estimated as singular, each with its rank."""
        faces = zero_variances(self.maxima[0].theta, self.objective)
        pairs = zip(self.objective.matrices, faces, strict=True)
        return [(matrix, len(matrix.turn) - len(rows)) for matrix, rows in pairs if len(rows)]

    def rejected_bounds(self, level: float) -> RejectedBounds:
        """Test each bound that binds at the estimate, if there is a likelihood to ask."""
        return RejectedBounds([], [])

    def require_likelihood(self, user: str) -> None:
        """Raise unless the Gaussian likelihood describes the model."""
        if not self.has_likelihood:
            raise EcpanelError(
                f"{user} exogenous regressors. For this fit's instruments, use fit.hausman(); for "
                "its errors, cov_type='clustered'."
            )

    def check_diagnostics(self) -> None:
        """Raise unless they apply."""
        self.require_likelihood("The diagnostics assume")

    def test_smaller(self, smaller: Estimator, keywords: Mapping[str, Any]) -> TestResult:
        """Test a model that is nested in this one."""
        return test_nested(self, smaller.fitted, keywords)

    def hausman(self, clustered: bool) -> TestResult:
        """Test what the estimator assumes of the effects and the regressors."""
        return hausman_test(self.fitted, clustered)

    def name_test(self, options: Options) -> str:
        """Say which test gives a report's rows."""
        test = LRC if options.method == "lrc" else f"the {METHOD_NAMES[options.method]} test"
        if self.is_weakly_identified and options.method == "lrc" and options.calibration is None:
            test = "the likelihood ratio"
        if options.small_sample:
            kenward_roger = options.calibration == "kenward_roger"
            whose = "Kenward and Roger's" if kenward_roger else "Satterthwaite's"
            whose = "Bell and McCaffrey's CR2" if self.fitted.group_counts else whose
            return f"{whose} t test for coefficients, and for variances from {LRC}"
        if options.calibration == "bootstrap":
            test += f", with a parametric bootstrap of {options.draws:,} draws"
        return test

    @property
    def initial_conditions(self) -> tuple[str, ...] | None:
        """The regressors that stand for them, if the model has any such."""
        return None

    def long_run(self) -> dict[str, str]:
        """Return the expression of each long-run effect, with its label."""
        return {}

    def count_levels(self, key: str, label: str) -> dict[str, int]:
        """Count a key's levels, under this label."""
        return {label: self.fitted.layout.levels[key]}

    def facts(self) -> dict[str, TestResult | str]:
        """Return its own tests and figures, for the head of a summary."""
        return {}

    def notes(self, level: float) -> Iterator[Note]:
        """Yield what a reader must know of the estimates."""
        yield from ()

    def error_notes(self) -> Iterator[Note]:
        """Yield what the errors' structure says of its estimates."""
        yield from ()

    def warnings(self) -> Iterator[str]:
        """Yield what the author must be told at once."""
        yield from ()


class WaldEstimator(Estimator):
    """One that does not maximise a likelihood, and so has Wald's test as its own."""

    @abstractmethod
    def _tester(self, keywords: Mapping[str, Any], jacobian: Floats) -> Inference:
        """Return itself for Wald's test of a null with this Jacobian, or the fit that tests it."""

    def _keywords(self, tester: Inference, keywords: Mapping[str, Any]) -> Mapping[str, Any]:
        """Away from a maximum, only the expected information is sure to be positive definite."""
        wald = {"method": "wald", "information": keywords.get("information") or "expected"}
        return {**keywords, **wald} if tester is self else keywords

    def test(self, hypothesis: Hypothesis | Stated, keywords: Mapping[str, Any]) -> TestResult:
        with np.errstate(all="ignore"):
            null = read_hypothesis(hypothesis, self.objective, self.maxima[0])[0]
        tester = self._tester(keywords, null.written.linearize(self.maxima[0].theta)[1])
        return Inference.test(tester, hypothesis, self._keywords(tester, keywords))

    def _routes(self, labels: list[str], keywords: Mapping[str, Any]) -> list[Route]:
        tested: dict[Inference, list[str]] = {}
        for label in labels:
            tester = self._tester(keywords, self._estimate_of(label)[1][None])
            tested.setdefault(tester, []).append(label)
        return [(tester, rows, self._keywords(tester, keywords)) for tester, rows in tested.items()]
