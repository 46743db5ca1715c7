"""Small random panels with up to five components, and their dense counterparts."""

import numpy as np
from oracle import Dense, random_panel

from ecpanel import ErrorComponents

# By name: the model's own effects, and its other_effects.
DESIGNS = {
    "one": ("entity", []),
    "nested": ("entity", ["group"]),
    "cells": ("entity", ["group:time"]),
    "deeply nested": ("entity", ["group", "region"]),
    "crossed": ("twoway", ["crew"]),
    "finer than the entity": ("twoway", ["entity:half"]),
    "partly crossed": ("entity", ["group", "mover"]),
    "villages": ("twoway", ["group", "group:time"]),
    "five": ("twoway", ["group", "group:time", "crew"]),
    "five, nested twice": ("entity", ["group", "region", "region:time", "mover"]),
    "two": ("twoway", []),
}


def labels_of(frame, effect):
    return frame.groupby(effect.split(":")).ngroup().to_numpy()


def draw(name, rng, entities=18, periods=4, variances=None, **options):
    """Draw a frame for a design. About a third of its variances are zero."""
    variances = variances or (rng.choice([0, 1, 5]), 0.3, 1)
    frame = random_panel(rng, entities, periods, 0.85, variances, **options)
    groups = np.r_[np.arange(7), rng.integers(entities // 3 + 1, size=entities - 7)]
    frame["group"] = groups[frame.entity]
    frame["region"] = frame.group % 3
    frame["half"] = frame.time % 2
    frame["crew"] = rng.integers(5, size=len(frame))
    moved = rng.random(len(frame)) < 0.15
    frame["mover"] = np.where(moved, rng.integers(6, size=len(frame)), frame.entity % 6)
    for effect in DESIGNS[name][1]:
        labels = labels_of(frame, effect)
        effects = rng.normal(size=labels.max() + 1)[labels]
        frame["y"] += rng.choice([0, 0.5, 2]) * effects
        if options.get("correlated"):
            frame["x1"] += rng.normal() * effects
    return frame


def draw_serial(name, rng, rho, entities, periods, variance=None, **options):
    """Draw such a frame with AR(1) errors, and an entity `variance` that is 0 or 1 by default."""
    variance = rng.choice([0, 1]) if variance is None else variance
    shocks = 0.3 * (DESIGNS[name][0] == "twoway")
    frame = draw(name, rng, entities, periods, (variance, shocks, 0), **options)
    errors = rng.normal(size=(entities, periods))
    for period in range(1, periods):
        errors[:, period] = rho * errors[:, period - 1] + np.sqrt(1 - rho**2) * errors[:, period]
    return frame.assign(y=frame.y + errors[frame.entity, frame.time] / np.sqrt(frame.w))


def build(name, frame, **options):
    effects, others = DESIGNS[name]
    return ErrorComponents.from_formula(
        "y ~ x1 + x2", frame, entity="entity", time="time", effects=effects, other_effects=others,
        weights=None if (frame.w == 1).all() else "w", **options,
    )  # fmt: skip


def dense(name, frame, reml=False, oracle=Dense):
    effects, others = DESIGNS[name]
    design = np.column_stack([np.ones(len(frame)), frame.x1, frame.x2])
    labels = [labels_of(frame, effect) for effect in others]
    return oracle(frame.y, design, frame.entity, frame.time, effects, frame.w, reml, labels)
