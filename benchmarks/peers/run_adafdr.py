"""Arguments: alphas joined by commas, then files of p and covariates."""

import sys
import time

import numpy as np
from adafdr.method import adafdr_test

for path in sys.argv[2:]:
    tests, rows = np.loadtxt(path), []
    for alpha in map(float, sys.argv[1].split(",")):
        start = time.perf_counter()
        fit = adafdr_test(tests[:, 0].copy(), tests[:, 1:].copy(), alpha=alpha, fast_mode=True)
        rows.append([time.perf_counter() - start, *fit["decision"]])
    np.savetxt(f"{path}.out", rows, fmt="%g")
