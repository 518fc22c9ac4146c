"""The timed jobs of speed.py. Each runs in a process of its own and prints one line of JSON."""

import functools
import json
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import neurt_jax as nj
from neurt_jax import steps

KEY = jax.random.key(100)


def timed(function: Callable[..., Any], *arguments: Any, repeats: int = 5) -> tuple[dict, Any]:
    """Tracing with compiling, and the median run."""
    arguments = jax.block_until_ready(jax.device_put(arguments))
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*arguments).compile()
    compiling, runs = time.perf_counter() - start, []
    for _ in range(repeats):
        start = time.perf_counter()
        output = jax.block_until_ready(compiled(*arguments))
        runs.append(time.perf_counter() - start)
    return {"compile": compiling, "warm": float(np.median(runs))}, output


def simulate(n: int, d: int, slopes: np.ndarray, intercept: float) -> tuple[np.ndarray, ...]:
    """z, x and the truth, in NumPy, so that drawing compiles nothing."""
    rng = np.random.default_rng(100)
    x = rng.standard_normal((n, d), np.float32)
    signal = rng.random(n) < special.expit(x[:, : len(slopes)] @ slopes + intercept)
    z = rng.standard_normal(n) + 2.5 * signal * rng.choice([-1, 1], n)
    return z.astype(np.float32), x, signal


def linear_ws() -> tuple[np.ndarray, ...]:
    """z, x and aux in the design of that scenario."""
    slopes = np.random.default_rng(0).normal(size=105) + 2 * (np.arange(105) >= 100)
    z, columns, _ = simulate(1000, 105, slopes, 0)
    return z, columns[:, :100], columns[:, 100:]


def airway_z() -> tuple[np.ndarray, np.ndarray]:
    """|z| and the covariate."""
    data = nj.datasets.airway()
    return -special.ndtri(data.p / 2), data.x


def drawn_replicates(count: int) -> tuple[jax.Array, nj.studies.Data]:
    """Keys for the methods, and as many replicates of linear_ws."""
    keys = jax.vmap(jax.random.split)(jax.random.split(KEY, count))
    return keys[:, 1], jax.jit(jax.vmap(nj.studies.SCENARIOS["linear_ws"]))(keys[:, 0])


def replicates(method: str, count: int = 20) -> dict:
    """Replicates of linear_ws in one vmap."""
    keys, data = drawn_replicates(count)
    times, qvalue = timed(jax.vmap(nj.studies.METHODS[method]), keys, data, repeats=1)
    fdp, power = jax.vmap(nj.studies.fdp_and_power)(qvalue <= 0.1, data.signal)
    rate = f"{count / times['warm']:.1f} replicates a second"
    return times | {"note": f"{rate}; FDR {fdp.mean():.3f}, power {power.mean():.3f}"}


def airway(procedure: Callable[..., Any]) -> dict:
    """A rule on airway."""
    fit = functools.partial(procedure, config=nj.Config(alternative="unsigned"))
    return timed(fit, KEY, *airway_z(), repeats=3)[0]


def recursion() -> dict:
    """Five sweeps over airway, one test a step."""
    z = airway_z()[0]
    return timed(steps.predictive_recursion, z, steps.sweep_order(KEY, len(z)))[0]


def numpy_recursion() -> dict:
    """The same recursion as a plain loop."""
    z, shifts = np.minimum(airway_z()[0], 10), np.append(np.linspace(-10, 10, 220), 0)
    mass, start = np.append(np.full(220, 0.05 / 220), 0.95), time.perf_counter()
    for i, value in enumerate(np.random.default_rng(0).permuted(np.tile(z, (5, 1)), axis=1).flat):
        joint = mass * np.exp(-((value - shifts) ** 2) / 2)
        mass += (i + 3) ** -0.67 * (joint / joint.sum() - mass)
    return {"warm": time.perf_counter() - start}


def large(procedure: Callable[..., Any], n: int) -> dict:
    """Ten covariates, of which three matter; about 6% of the tests are signals."""
    z, x, signal = simulate(n, 10, np.array([1, 0.7, -0.5], np.float32), -3.5)
    times, qvalue = timed(lambda *arguments: procedure(*arguments).qvalue, KEY, z, x, repeats=3)
    fdp, power = nj.studies.fdp_and_power(qvalue <= 0.1, signal)
    return times | {"note": f"FDP {fdp:.3f}, power {power:.3f}"}


def matmul() -> dict:
    """The machine's float32 rate."""
    times, _ = timed(jnp.matmul, *np.ones((2, 3000, 3000), np.float32))
    return times | {"flops": 2 * 3000**3}


def training(config: nj.Config) -> dict:
    """A whole fit of linear_ws, with the arithmetic of its training steps' matrix products."""
    from neurt_jax.steps.training.schedule import (
        plan_training,  # against.py's revision may lack it.
    )

    times, fit = timed(functools.partial(nj.fit, config=config), KEY, *linear_ws(), repeats=1)
    plan = plan_training(
        steps.Budget(
            config.epochs, config.batch_size, config.max_steps, config.validation_fraction
        ),
        1000,
        config.folds,
    )
    # Stacked over folds. Every weight costs 2 operations forward and up to 4 backward.
    weights = sum(leaf.size for leaf in jax.tree.leaves(fit.model.params))
    entry = config.folds * 105 * config.network.hidden[0]
    candidates = len(config.penalties_for(105, False))
    rows = plan.epochs * plan.steps_per_epoch * plan.batch_size * candidates
    return times | {"flops": rows * (6 * weights - 2 * entry)}


RULES = {"weighted": "fit_weighted", "posterior": "fit", "masked": "fit_masked"}
_OF_A_RULE: dict[str, Callable[[Callable[..., Any]], dict]] = {
    "airway": airway,
    "1,000,000 x 10": lambda procedure: large(procedure, 10**6),
}
OF_THE_RULES: dict[str, Callable[[], dict]] = {
    # throughput.py has the other two rules.
    "masked, vmap of 20 linear_ws": functools.partial(replicates, "masked"),
    **{
        f"{rule} fit, {data}": lambda work=work, name=name: work(getattr(nj, name))
        for data, work in _OF_A_RULE.items()
        for rule, name in RULES.items()
    },
}
WORKLOADS = OF_THE_RULES | {
    "matmul, 3,000 square": matmul,
    "neurt_b preset, linear_ws": lambda: training(nj.Config.neurt_b()),
    "recursion, 33,469 tests, 5 sweeps": recursion,
    "the same as a NumPy loop": numpy_recursion,
}

if __name__ == "__main__":
    print(json.dumps(WORKLOADS[sys.argv[1]]()))
