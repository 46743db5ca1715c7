"""What the two simulation studies share: options, seeded parallel runs and tables."""

from __future__ import annotations

import argparse
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from ecpanel.messages import EcpanelError, EcpanelWarning

PUBLISHED_REPLICATIONS = 2_000

Replicate = Callable[[Any, np.random.Generator], Any]


def option_parser(description: str | None) -> argparse.ArgumentParser:
    """Make the command line that both studies take."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a few replications, as a check")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes (all cores)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--csv", type=Path, help="a folder in which to save the tables")
    return parser


def simulate(
    replicate: Replicate,
    designs: Sequence[Any],
    replications: int,
    options: argparse.Namespace,
    title: str,
) -> list[np.ndarray]:
    """Give for each design the p-values of `replicate(design, rng)`, a row for each replication.

    Each replication has its own random stream, so the number of processes changes nothing.
    Replications that warn are kept, those that fail are left out, and both are reported.
    """
    tasks = [
        (design, [options.seed, *title.encode(), cell, number])
        for cell, design in enumerate(designs)
        for number in range(replications)
    ]
    progress = partial(tqdm, total=len(tasks), desc=title, leave=False, mininterval=1)
    work = partial(_attempt, replicate)
    if options.jobs == 1:
        outcomes = list(progress(map(work, tasks)))
    else:
        with ProcessPoolExecutor(options.jobs) as pool:
            outcomes = list(progress(pool.map(work, tasks, chunksize=10)))
    failed = [note for pvalues, note in outcomes if pvalues is None]
    warned = [note for pvalues, note in outcomes if pvalues is not None and note]
    print(f"{title}: {len(tasks):,} samples, {len(failed)} failed, {len(warned)} warned.")
    for note in failed[:1] + warned[:1]:
        print(f"For example: {note}")
    cells = (outcomes[start : start + replications] for start in range(0, len(tasks), replications))
    if len(failed) > len(tasks) / 100:
        raise SystemExit("Too many samples failed for the rates to mean anything.")
    return [np.array([pvalues for pvalues, _ in cell if pvalues is not None]) for cell in cells]


def _attempt(replicate: Replicate, task: tuple[Any, list[int]]) -> tuple[Any, str]:
    design, seed = task
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EcpanelWarning)
        try:
            pvalues = replicate(design, np.random.default_rng(seed))
        except EcpanelError as error:
            return None, str(error)
    return pvalues, str(caught[0].message) if caught else ""


def rejections(pvalues: np.ndarray, level: float = 0.05) -> np.ndarray:
    """Give the percentage of rows that reject."""
    return 100 * np.mean(pvalues <= level, axis=0)


def beside(pvalues: np.ndarray, published: Sequence[float], level: float = 0.05) -> list[str]:
    """Write each rate as "ours (published)", in bold if over three standard errors apart."""
    ours = rejections(pvalues, level)
    sizes = np.array([len(pvalues), PUBLISHED_REPLICATIONS])
    pooled = np.average([ours, published], weights=sizes, axis=0)
    errors = np.sqrt(pooled * (100 - pooled) * np.sum(1 / sizes))
    return [
        f"**{a:.1f}** ({b:.1f})" if abs(a - b) > 3 * error else f"{a:.1f} ({b:.1f})"
        for a, b, error in zip(ours, published, errors, strict=True)
    ]


def save_table(path: Path, lines: list[list[str]]) -> None:
    """Write a CSV file, with each published rate in a column of its own."""
    columns = {}
    for name, cells in pd.DataFrame(lines[1:], columns=lines[0]).items():
        parts = cells.str.replace("*", "").str.removesuffix(")").str.split(" (", regex=False)
        columns |= {name: parts.str[0], f"{name}, published": parts.str[1]}
    path.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(columns).dropna(axis=1).to_csv(path, index=False)


def print_table(
    title: str,
    header: Sequence[str],
    rows: Iterable[Sequence[object]],
    folder: Path | None,
    name: str,
) -> None:
    """Print a Markdown table whose columns line up in a terminal, and save it in any folder."""
    lines = [[str(cell) for cell in row] for row in [header, *rows]]
    if folder is not None:
        save_table(folder / f"{name}.csv", lines)
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * (width - 1) + ":" for width in widths])
    print(f"\n{title}\n")
    for line in lines:
        print("|", " | ".join(map(str.rjust, line, widths)), "|")
    print()
