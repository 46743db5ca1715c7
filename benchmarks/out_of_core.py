"""Fit a panel from Parquet files on two Dask workers of 2 GB each.

    python benchmarks/out_of_core.py [--rows 100000000]

The files, about 35 bytes a row, go to a temporary folder that is removed afterwards.
"""

import argparse
import resource
import sys
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

from ecpanel import ErrorComponents

PERIODS, PRESENT, FILE_ROWS = 20, 0.8, 1_000_000
TRUTH = pd.Series(
    [1, 1, 1 / 2, 1 / 3, 0.5, 0.25, 1],
    ["Intercept", "x1", "x2", "x3", "sigma2_entity", "sigma2_time", "sigma2_resid"],
)
MOST_STANDARD_ERRORS = 4


def draw_file(number, rows, entities):
    """Draw the rows of one file. Its first entity is also the last of the file before."""
    rng = np.random.default_rng([0, 1, number])
    first = number * entities * PERIODS + PERIODS // 2
    cells = first + np.sort(rng.choice(entities * PERIODS, rows, replace=False))
    entity, period = np.divmod(cells, PERIODS)
    # Each file's block of entities has a seed of its own, so that neighbours share an effect.
    blocks = [np.random.default_rng([0, 2, n]).normal(size=entities) for n in (number, number + 1)]
    shocks = {
        "sigma2_entity": np.concatenate(blocks)[entity - number * entities],
        "sigma2_time": np.random.default_rng([0, 3]).normal(size=PERIODS)[period],
        "sigma2_resid": rng.normal(size=rows),
    }
    regressors = {name: rng.normal(size=rows) for name in ("x1", "x2", "x3")}
    y = TRUTH["Intercept"] + sum(TRUTH[name] * x for name, x in regressors.items())
    y += sum(TRUTH[name] ** 0.5 * shock for name, shock in shocks.items())
    return pd.DataFrame({"entity": entity, "time": period, "y": y, **regressors})


def write_panel(folder, rows):
    """Write the files, and return how many entities span two of them."""
    files = max(-(-rows // FILE_ROWS), 4)
    entities = int(rows / files / (PERIODS * PRESENT)) + 1
    spanning, last = 0, None
    for number in range(files):
        frame = draw_file(number, rows // files + (number < rows % files), entities)
        frame.to_parquet(folder / f"part-{number:05}.parquet", index=False)
        spanning += int(frame["entity"].iloc[0] == last)
        last = frame["entity"].iloc[-1]
    return spanning


def peak_megabytes():
    """Return this process's largest resident size so far, as the operating system records it."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage also counts the parent from before the exec
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # bytes on macOS


def run(folder, rows):
    """Print the measurements, and return whether the fit can be trusted."""
    (folder / "panel").mkdir()
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, memory_limit="2GB",
            host="127.0.0.1", dashboard_address=None, local_directory=str(folder),
        ) as cluster,
        Client(cluster) as client,
    ):  # fmt: skip
        # On a worker, so that the client's peak is the fit's; the restart resets the workers'.
        spanning = client.submit(write_panel, folder / "panel", rows).result()
        client.restart()
        workers = client.run(peak_megabytes)

        start = time.perf_counter()
        model = ErrorComponents.from_formula(
            "y ~ x1 + x2 + x3", dd.read_parquet(folder / "panel"), entity="entity", time="time"
        )
        read = time.perf_counter()
        table = model.fit().tidy()
        end = time.perf_counter()
        peaks = client.run(peak_megabytes)

    files = list((folder / "panel").iterdir())
    size = sum(file.stat().st_size for file in files) / 1e9
    table["truth"] = TRUTH
    table["z"] = (table["estimate"] - TRUTH) / table["std_error"]
    print(f"{model.nobs:,} rows in {len(files)} files, {size:.2f} GB; {spanning} entities span two")
    print(table.to_string(float_format="{:.5f}".format))
    print(f"time: {end - start:.1f} s, of which the fit and all intervals {end - read:.2f} s")
    print("peak memory of the workers:", " and ".join(f"{peak:.0f} MB" for peak in peaks.values()))
    print(f"peak memory of the client, with the scheduler: {peak_megabytes():.0f} MB")
    checks = {
        "a worker was restarted": peaks.keys() == workers.keys(),
        "rows were lost": model.nobs == rows,
        "an estimate is far from the truth": (table["z"].abs() < MOST_STANDARD_ERRORS).all(),
        "a limit is not finite": np.isfinite(table[["lower", "upper"]]).all(axis=None),
    }
    for failure in (name for name, passed in checks.items() if not passed):
        print("FAILED:", failure)
    return all(checks.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=100_000_000)
    rows = parser.parse_args().rows
    with tempfile.TemporaryDirectory(prefix="ecpanel-") as folder:
        return run(Path(folder), rows)


if __name__ == "__main__":
    sys.exit(not main())
