"""The options that tests and intervals share, checked in one place."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from ecpanel.lrc import small_sample
from ecpanel.messages import EcpanelError, check_choice, check_flag, unknown, warn

METHODS = ("lrc", "c_alpha", "lr", "lm", "wald", "clr")
ANDERSON_RUBIN = "anderson_rubin"  # a method that only an estimator with instruments has
CALIBRATIONS = ("asymptotic", "scaled", "weighted", "bootstrap", *small_sample.CALIBRATIONS)
Estimate = Mapping[str, float] | ArrayLike
# All draws are held at once, at about 35 and 100 bytes each, so either limit takes some 30 GB.
MAX_BOOTSTRAP_DRAWS = 1_000_000_000
MAX_CLR_DRAWS = 300_000_000


class Keywords(TypedDict, total=False):
    """The keyword arguments of `test` and `conf_int`; `Options` has their defaults."""

    method: str
    information: str | None
    calibration: str | None
    alternative: str
    draws: int
    seed: int | np.random.Generator | None
    unrestricted: Estimate | None
    restricted: Estimate | Callable[[float], Estimate] | None
    recycle: bool
    progress: bool


@dataclass(frozen=True)
class Options:
    """Checked options."""

    method: str = "lrc"
    information: str | None = None
    calibration: str | None = None
    alternative: str = "two-sided"
    draws: int = 999
    seed: int | np.random.Generator | None = None
    unrestricted: Estimate | None = None
    restricted: Estimate | Callable[[float], Estimate] | None = None
    recycle: bool = False
    progress: bool = True

    @classmethod
    def of(cls, keywords: Mapping[str, Any], *others: str) -> Options:
        """Check a call's keyword arguments; `others` are the names that it takes besides."""
        for name in keywords:
            if name not in Keywords.__annotations__:
                raise unknown("option", name, [*Keywords.__annotations__, *others])
        if str(keywords.get("calibration")) in small_sample.CALIBRATIONS:
            keywords = {"method": "wald", **keywords}
        return cls(**keywords)

    def __post_init__(self) -> None:
        check_choice("method", self.method, (*METHODS, ANDERSON_RUBIN))
        if self.calibration is not None:
            check_choice("calibration", self.calibration, CALIBRATIONS)
        check_choice("alternative", self.alternative, ("two-sided", "greater", "less"))
        if self.information is not None:
            check_choice("information", self.information, ("expected", "observed"))
        if not _is_count(self.draws) or self.draws < 1:
            raise EcpanelError(f"draws must be a positive integer, not {self.draws!r}.")
        most = MAX_CLR_DRAWS if self.method == "clr" else MAX_BOOTSTRAP_DRAWS
        if self.simulates and self.draws > most:
            user = "method='clr'" if self.method == "clr" else "the bootstrap"
            raise EcpanelError(
                f"draws={self.draws:,} is too many to hold in memory; the limit for {user} is "
                f"{most:,}. With draws=19999 a p-value's standard error is already below 0.004."
            )
        for name in ("recycle", "progress"):
            check_flag(name, getattr(self, name))
        seed = self.seed
        if not (seed is None or isinstance(seed, np.random.Generator) or _is_count(seed)):
            raise EcpanelError(f"seed must be a nonnegative integer or a Generator, not {seed!r}.")
        if self.method == "clr" and self.calibration not in (None, "asymptotic"):
            raise EcpanelError(
                "method='clr' simulates its own critical value; leave out calibration=."
            )
        if self.small_sample and (
            self.method != "wald" or self.information == "observed" or self.supplied
        ):
            raise EcpanelError(
                f"calibration={self.calibration!r} is for Wald's test at the fit's own estimates "
                "and covariance. Use method='wald', without information= or other estimates."
            )
        if self.recycle and (self.calibration != "bootstrap" or not self.corrects):
            raise EcpanelError(
                "recycle=True needs calibration='bootstrap' and method='lrc' or 'c_alpha': only "
                "these statistics are valid away from the maxima."
            )
        if self.supplied and self.calibration == "bootstrap" and not self.recycle:
            raise EcpanelError(
                "The bootstrap cannot compute supplied estimates again for each draw. Add "
                "recycle=True to reuse them, or leave them out."
            )

    @property
    def is_default(self) -> bool:
        """Whether the test is LRC_α with this package's rules, and not the paper's own."""
        return self.method == "lrc" and self.calibration not in ("asymptotic", "weighted")

    @property
    def corrects(self) -> bool:
        """Whether the statistic corrects for the error in the estimates."""
        return self.method in ("lrc", "c_alpha")

    @property
    def small_sample(self) -> str | None:
        """The calibration, if it asks for a t or F test."""
        return self.calibration if self.calibration in small_sample.CALIBRATIONS else None

    @property
    def supplied(self) -> bool:
        """Whether the caller gave an estimate in place of a maximiser."""
        return self.unrestricted is not None or self.restricted is not None

    @property
    def one_sided(self) -> bool:
        """Whether the signed root is used."""
        return self.alternative != "two-sided"

    @property
    def simulates(self) -> bool:
        """Whether the p-value comes from draws."""
        return self.method == "clr" or self.calibration == "bootstrap"

    def restricted_at(self, value: float) -> Any:
        """Return the restricted estimate that an interval's `restricted=` gives, if it has one."""
        return self.restricted(value) if callable(self.restricted) else None

    def entropy(self) -> int:
        """Return the number from which all draws of one call derive."""
        if isinstance(self.seed, Integral):
            return int(self.seed)
        return int(np.random.default_rng(self.seed).integers(2**63))


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0


def check_level(level: Any) -> float:
    """Return a confidence level as a float, with a warning if it looks like an alpha."""
    hint = " Name the parameters with parameters=." if isinstance(level, str | list) else ""
    if isinstance(level, Real):
        share = float(level)
        if 0 < share < 0.5:
            warn(
                f"level={share:g} asks for a {100 * share:g}% interval: level is the coverage, not "
                f"alpha. For a {100 - 100 * share:.12g}% interval write level={1 - share:.14g}."
            )
        if 0 < share < 1:
            return share
        if 1 < share < 100:
            percent = max(share, 100 - share)  # a small one is meant as alpha
            hint = f" For {percent:g}% write level={percent / 100:g}."
    raise EcpanelError(f"level must lie strictly between 0 and 1, not {level!r}.{hint}")
