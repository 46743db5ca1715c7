"""Any effects with any errors, as n×n matrices. It shares no code with ecpanel.

V is written once, as a function of the named parameters, and is differentiated numerically: by a
complex step, and then by differences of the fourth order.
"""

from itertools import combinations_with_replacement

import numpy as np
from oracle import Dense, dummies, random_panel
from scipy import signal

from ecpanel import ErrorComponents

OF_ERRORS = ("sigma2_resid", "sigma2_noise", "cov_resid", "rho", "phi", "theta", "pacf", "logvar")


def arma_correlations(values, longest):
    """Sum the products of the weights of the infinite moving average. The orders are at most 2."""
    if {"phi_1", "theta_1"} <= set(values):  # which has a closed form, near a unit root too
        phi, theta = values["phi_1"], values["theta_1"]
        first = (1 + phi * theta) * (phi + theta) / (1 + 2 * phi * theta + theta**2)
        return np.append(1.0, first * phi ** np.arange(longest))
    ar, ma = ([values.get(f"pacf_{part}{lag}", 0.0) for lag in (1, 2)] for part in ("ar", "ma"))
    phi = [values.get("phi_1", ar[0] * (1 - ar[1])), ar[1]]
    theta = [values.get("theta_1", ma[0] * (1 + ma[1])), ma[1]]
    psi = signal.lfilter([1, *theta], [1, -phi[0], -phi[1]], np.eye(1, 5000)[0])
    gamma = np.array([psi[lag:] @ psi[: len(psi) - lag] for lag in range(longest + 1)])
    return gamma / gamma[0]


def error_panel(seed=0, entities=14, periods=7, present=0.85, rho=0.6, noise=0.7):
    """A panel with persistent and noisy errors, regions of entities, and a crossed `kind`."""
    rng = np.random.default_rng(seed)
    frame = random_panel(rng, entities, periods, present, (1.0, 0.4, noise), weighted=True)
    frame["region"], frame["kind"] = frame.entity % 3, rng.integers(4, size=len(frame))
    frame["half"] = np.where(frame.time < periods / 2, "early", "late")
    frame["age"] = frame.time + rng.uniform(0, 0.8, len(frame))
    series = rng.normal(size=(entities, periods))
    for period in range(1, periods):
        series[:, period] = rho * series[:, period - 1] + np.sqrt(1 - rho**2) * series[:, period]
    frame["y"] += 1.5 * series[frame.entity, frame.time]
    return frame.sample(frac=1, random_state=seed)


def with_conditions(frame, lags=1, regressors=("x1",)):
    """The rows in use of a dynamic model, with its columns made by pandas. `entity` is the run."""
    frame = frame.sort_values(["entity", "time"])
    run = (frame.entity.diff().ne(0) | frame.time.diff().ne(1)).cumsum()
    frame = frame.assign(person=frame.entity, entity=run)
    by, used = frame.groupby(run), frame.groupby(run).cumcount() >= lags
    for k in range(1, lags + 1):
        frame["lag(y)" if k == 1 else f"lag(y, {k})"] = lagged = by.y.shift(k)
        frame["initial(y)" if k == 1 else "initial(lag(y))"] = (
            lagged[used].groupby(run).transform("first")
        )
    for x in regressors:
        frame[f"initial({x})"] = by[x].shift()[used].groupby(run).transform("first")
        frame[f"entity_mean({x})"] = frame[x][used].groupby(run).transform("mean")
    return frame[used]


class General(Dense):
    """The model with these `names` of parameters, for a frame whose columns are its factors."""

    def __init__(
        self, frame, names, reml=False, weights=None, variance_by=None, time="time", errors=""
    ):
        self.kind, self.centres = errors, frame.mean(numeric_only=True)
        self.frame, self.k = (
            frame,
            sum(not n.startswith(("sigma2", "cov", *OF_ERRORS)) for n in names),
        )
        self.names, self.size, self.reml, self.n = names[self.k :], len(names), reml, len(frame)
        self.X = np.column_stack([self._column(name) for name in names[: self.k]])
        self.y, self.dof = frame.y.to_numpy(), self.n - reml * self.k
        self.w = np.ones(self.n) if weights is None else frame[weights].to_numpy()
        self.level = None if variance_by is None else frame[variance_by].astype(str).to_numpy()
        times = self.times = frame[time].to_numpy()
        self.lags = np.abs(times[:, None] - times)

    def _column(self, term):
        if term.startswith("C("):
            column, level = term[2:-1].replace("T.", "").split(")[")
            return (self.frame[column].astype(str) == level).to_numpy(float)
        return np.ones(self.n) if term in ("", "Intercept") else self.frame[term].to_numpy()

    def _same(self, factor):
        labels = self.frame[factor].to_numpy()
        return labels[:, None] == labels

    def errors(self, values):
        """The errors' covariance. A level that has no parameter gets `values[None]`."""
        variances = np.full(self.n, values.get("sigma2_resid", 0.0))
        if self.level is not None:
            variances = np.array(
                [values.get(f"sigma2_resid[{x}]", values.get(None)) for x in self.level]
            )
        matrix = np.diag(variances + values.get("sigma2_noise", 0.0))
        if "rho_ar" in values:
            apart = self._same("entity") & (self.lags > 0)
            scales = 1.0 * variances[0]
            if self.level is not None:
                scales = np.sqrt(np.outer(variances, variances))
            rho, sign = values["rho_ar"], -1.0 if values["rho_ar"].real < 0 else 1.0
            matrix = matrix + scales * apart * (sign * rho) ** self.lags * sign**self.lags
        scales = np.sqrt(np.outer(variances, variances)) if self.level is not None else variances[0]
        if self.kind.startswith("arma"):
            matrix = (
                self._same("entity")
                * scales
                * arma_correlations(values, self.lags.max())[self.lags]
            )
        if self.kind.startswith("random_walk"):
            gaps = self.frame.assign(t=self.times).sort_values("t").groupby("entity").t.diff()
            steps = (
                gaps.quantile(0.5, "lower")
                + np.minimum.outer(self.times, self.times)
                - self.times.min()
            )
            matrix = self._same("entity") * scales * steps + np.eye(self.n) * values.get(
                "sigma2_noise", 0
            )
        if self.kind == "unstructured":
            labels, codes = np.unique(self.times, return_inverse=True)
            names = [
                [
                    f"sigma2_resid[{a}]" if a == b else f"cov_resid[{min(a, b)}, {max(a, b)}]"
                    for a in labels
                ]
                for b in labels
            ]
            table = np.array([[values.get(name, 0.0) for name in row] for row in names])
            matrix = self._same("entity") * table[np.ix_(codes, codes)]
        roots = np.sqrt(self.w)
        for name in (name for name in self.names if name.startswith("logvar")):
            roots = roots / np.exp(
                values[name] * (self._column(name[7:-1]) - self.centres[name[7:-1]]) / 2
            )
        return matrix / np.outer(roots, roots)

    def sorted_terms(self, factor):
        """A factor's dummies, and their weighted means in each entity."""
        own, weights = dummies(self.frame[factor]), self._same("entity") * self.w
        return own, weights @ own / weights.sum(axis=1, keepdims=True)

    def effect(self, name):
        """V's derivative in a variance or a covariance of the effects."""
        factor, _, terms = name.split("_", 1)[1].rstrip("]").partition("[")
        if "sorting" in terms:
            own, means = self.sorted_terms(factor)
            return own @ means.T + means @ own.T if "," in terms else means @ means.T
        first, *second = map(self._column, terms.split(", "))
        half = np.outer(first, second[0]) if second else np.outer(first, first) / 2
        return self._same(factor) * (half + half.T)

    @property
    def effect_names(self):
        return [n for n in self.names if not n.startswith(OF_ERRORS)]

    def covariance(self, variances, unseen=None):
        if np.ndim(variances) == 2:
            return np.array([self.covariance(row) for row in variances])
        values = dict(zip(self.names, variances, strict=True)) | {None: unseen}
        return self.errors(values) + sum(values[n] * self.effect(n) for n in self.effect_names)

    def _slope(self, variances, a):
        return self.covariance(variances + 1e-30j * np.eye(len(variances))[a]).imag * 1e30

    def _pieces(self, theta):
        self.parts = np.array([self._slope(theta[self.k :], a) for a in range(len(self.names))])
        return super()._pieces(theta)

    def hessian(self, theta):
        hessian, (_, u, P), own = super().hessian(theta), self._pieces(theta), theta[self.k :]
        for a, b in combinations_with_replacement(range(len(self.effect_names), len(own)), 2):
            step = 1e-3 * max(abs(own[b]), 0.1) * np.eye(len(own))[b]
            near, far = (
                self._slope(own + j * step, a) - self._slope(own - j * step, a) for j in (1, 2)
            )
            bend = np.sum((np.outer(u, u) - P) * (8 * near - far)) / (24 * step[b])
            hessian[self.k + a, self.k + b] += bend
            hessian[self.k + b, self.k + a] += bend * (a != b)
        return hessian


def general_pair(frame, formula="y ~ x1 + x2", reml=False, time="time", **options):
    """The model with these options, and its oracle."""
    model = ErrorComponents.from_formula(formula, frame, entity="entity", time=time, **options)
    own = {key: options.get(key) for key in ("weights", "variance_by")}
    return model, General(
        frame, list(model.param_names), reml, time=time, errors=options.get("errors", ""), **own
    )


def some_theta(names, seed=0):
    """A point inside the domain."""
    theta = np.random.default_rng(seed).uniform(0.4, 0.9, len(names))
    return np.where([name.startswith("cov_") for name in names], theta / 4, theta)
