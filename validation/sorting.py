"""The decomposition of simulated markets, beside those of fixed effects.

    python validation/sorting.py --samples 20 --peer PYTHON

There are 6,000 workers in 400 firms. PYTHON is an interpreter that has pytwoway, which needs older
versions of NumPy and SciPy. Its estimates are for the connected firms, of the wage less x. Writes
sorting.csv, with the mean and the standard deviation of each error, and the mean seconds.
"""

import json
import subprocess
import tempfile
import time
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from level_study import read_options, workers
from markets import ROWS, market

from ecpanel import ErrorComponents, precompile

CELLS = [{"sorting": s, "movers": m} for s, m in product((True, False), (0.05, 0.2))]
KEYS = {"entity": "entity", "time": "time", "effects": "entity", "other_effects": "firm"}
PEER = """
import json, sys, time, bipartitepandas as bpd, numpy as np, pandas as pd, pytwoway as tw
rows, found = pd.read_csv(sys.argv[1]), {}
for kinds, linked in (("fe", "ho"), "connected"), (("he",), "leave_out_observation"):
    start = time.perf_counter()
    clean = bpd.clean_params({"connectedness": linked, "verbose": False})
    data = bpd.BipartiteDataFrame(rows.copy()).clean(clean)
    options = {"he": "he" in kinds, "Q_var": [tw.Q.VarPsi(), tw.Q.VarAlpha()], "ndraw_trace_ho": 20,
               "ndraw_trace_he": 20, "progress_bars": False, "verbose": False}
    fit = tw.FEEstimator(data, tw.fe_params(options))
    fit.fit(np.random.default_rng(0))
    for kind in kinds:
        parts = [fit.res[f"{x}_{kind}"] for x in ("var(alpha)", "var(psi)", "cov(psi, alpha)")]
        found[kind] = [parts[0], parts[1], 2 * parts[2], time.perf_counter() - start]
print(json.dumps(found))
"""
NAMES = {"fe": "fixed effects", "ho": "corrected, equal variances", "he": "corrected, leave-out"}


def by_peer(python, frame):
    rows = frame.eval("y = y - x").rename(columns={"entity": "i", "firm": "j", "time": "t"})
    with tempfile.TemporaryDirectory() as folder:
        rows[["i", "j", "y", "t"]].to_csv(path := Path(folder, "rows.csv"), index=False)
        done = subprocess.run([python, "-c", PEER, path], capture_output=True, check=True)
    return {NAMES[kind]: row for kind, row in json.loads(done.stdout.splitlines()[-1]).items()}


def one_sample(number, index, peer):
    frame, truth = market(np.random.default_rng([number, index]), **CELLS[number])
    found = by_peer(peer, frame) if peer else {}
    for name, sorting in ("independent effects", None), ("with sorting", "firm"):
        start = time.perf_counter()
        fit = ErrorComponents.from_formula("y ~ x", frame, **KEYS, sorting=sorting).fit()
        parts = fit.variance_shares(method="wald").variance.reindex(ROWS, fill_value=0.0)
        found[name] = [*parts, time.perf_counter() - start]
    errors = pd.DataFrame(found, [*ROWS, "seconds"]).T - np.append(truth[[*ROWS]], 0.0)
    errors.loc["truth"] = truth
    return errors.rename_axis("estimator").reset_index().assign(**CELLS[number])


def main():
    options = read_options(__file__, __doc__, ("--peer", {}))
    precompile()
    tasks = product(range(len(CELLS)), range(options.samples), [options.peer])
    with workers(options.jobs) as pool:
        errors = pd.concat(pool.starmap(one_sample, tasks, chunksize=1))
    by_cell = errors.groupby([*CELLS[0], "estimator"])
    table = by_cell.mean().join(by_cell[[*ROWS]].std().add_suffix(" sd")).round(4)
    table.assign(samples=options.samples).to_csv(options.output)
    print(table.to_string())


if __name__ == "__main__":
    main()
