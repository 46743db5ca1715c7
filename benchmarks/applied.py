"""Time instruments and sampling weights on a million rows: python benchmarks/applied.py

Each is beside the plain clustered fit of the same model, from the frame and the formula. Run
nothing else meanwhile.
"""

from functools import partial

import numpy as np
from panels import sloped, timed
from speed import beside_our_own

from ecpanel import ErrorComponents

PLAIN, INSTRUMENTED = "y ~ x1 + x2 + x3", "y ~ x1 + x2 + [x3 ~ z1 + z2]"
MODELS = {
    "intercepts": {},
    "slopes": {"slopes": {"entity": "x1"}},
    "AR(1) errors": {"errors": "ar1"},
    "200 groups": {"other_effects": "group"},
    "homes of two": {"other_effects": "home"},
}


def fit(frame, formula, method="ml", **options):
    keys = {"entity": "entity", "time": "time", "effects": "entity"}
    return ErrorComponents.from_formula(formula, frame, **keys, **options).fit(method, "clustered")


def main():
    frame, rng = sloped(125_000, 10, 0.8), np.random.default_rng(2)
    frame[["z1", "z2"]] = frame[["x3"]].to_numpy() + rng.normal(size=(len(frame), 2))
    frame["home"], frame["group"] = frame.entity // 2, frame.entity // 625
    print(f"{len(frame):,} rows")
    plain, _ = timed(partial(fit, frame, PLAIN))
    for method in "ec2sls", "g2sls":
        beside_our_own(method, timed(partial(fit, frame, INSTRUMENTED, method))[0], "ML", plain, 3)
    for name, options in MODELS.items():
        weights = rng.lognormal(0, 0.5, len(frame))[frame[options.get("other_effects", "entity")]]
        ours, plain = (
            timed(partial(fit, frame, PLAIN, sampling_weights=w, **options))[0]
            for w in (weights, None)
        )
        beside_our_own(f"sampling weights, {name}", ours, "without", plain, 3)


if __name__ == "__main__":
    main()
