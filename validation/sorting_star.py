"""Pupils and teachers in Tennessee's STAR study, by both solvers: python validation/sorting_star.py

The data are mlmRev's `star`, so it needs Rscript.
"""

import io
import subprocess
import time

import numpy as np
import pandas as pd

from ecpanel import ErrorComponents

EXPORT = (
    "write.csv(na.omit(mlmRev::star[c('math', 'gr', 'cltype', 'id', 'tch')]), row.names = FALSE)"
)
FORMULA = "math ~ C(gr) + cltype + (1 | id) + (1 | tch)"


def main():
    text = subprocess.run(["Rscript", "-e", EXPORT], capture_output=True, check=True).stdout
    star, fits = pd.read_csv(io.BytesIO(text), dtype={"gr": str}), []
    for options in {}, {"sorting": "tch"}:
        start = time.perf_counter()
        fits.append(ErrorComponents.from_formula(FORMULA, star, **options).fit())
        print(fits[-1].variance_shares().round(3), fits[-1].convergence, sep="\n")
        print(f"{time.perf_counter() - start:.1f} s")
    print(fits[1].test(fits[0]))
    exact = ErrorComponents.from_formula(FORMULA, star, sorting="tch", solver="exact")
    theta = [*fits[1].params, *fits[1].variance_components]
    score, information = exact.score(theta), exact.information(theta)
    print("A Newton step of the exact solver, in standard errors:", end=" ")
    print(f"{(score @ np.linalg.solve(information, score)) ** 0.5:.4f}")
    print(f"Its log-likelihood less the iterative one: {exact.loglike(theta) - fits[1].loglik:.3f}")


if __name__ == "__main__":
    main()
