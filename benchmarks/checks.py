"""How often each check speaks when it should, and when it should not. No model is fitted."""

from collections.abc import Callable, Iterator

import jax
import numpy as np
from common import STUDY_SEED, print_table, real_data
from scipy import stats

import neurt_jax as nj
from neurt_jax.checks.adjusted import check_unadjusted
from neurt_jax.checks.dependence import check_dependence
from neurt_jax.checks.filtered import check_unfiltered
from neurt_jax.checks.leaks import leak_scores
from neurt_jax.checks.null import misfit
from neurt_jax.inputs.statistics import from_log_p, p_values
from neurt_jax.studies import MISSPECIFIED, SCENARIOS, replicate

REPLICATES = 20
rng = np.random.default_rng(STUDY_SEED)
LEAKS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "rank": lambda z, p: stats.rankdata(z),
    "abs z": lambda z, p: np.abs(z),
    "p": lambda z, p: p,
    "padj": lambda z, p: stats.false_discovery_control(p),
    "fold change": lambda z, p: z * rng.lognormal(0, 0.8, len(z)),
    "z + noise": lambda z, p: z + rng.normal(size=len(z)),
    "abs z + noise": lambda z, p: np.abs(z) + rng.normal(size=len(z)),
}


def problems() -> Iterator[tuple[str, str, list[tuple[np.ndarray, np.ndarray]]]]:
    """Each problem's name, its alternative, and its replicates of z and valid covariates.

    A real data set is repeated, since the noise of a leak is drawn afresh each time.
    """
    for name in SCENARIOS | MISSPECIFIED:
        draws = (replicate(jax.random.key(STUDY_SEED), name, i) for i in range(REPLICATES))
        yield name, "two-sided", [(np.array(d.z, float), np.hstack([d.x, d.aux])) for d in draws]
    for name, data in real_data().items():
        if data.p is None:
            yield name, "two-sided", [(data.z, data.x)] * REPLICATES
        else:
            statistic = from_log_p(np.log(data.p), data.alternative)
            yield name, statistic.alternative, [(statistic.z, data.x)] * REPLICATES


def speaks(check: Callable[..., object], *arguments: object) -> bool:
    """Whether a check warns or refuses."""
    try:
        return bool(check(*arguments))
    except nj.InputError:
        return True


def alarms(z: np.ndarray, x: np.ndarray, alternative: str) -> dict[str, bool]:
    """The first five are on the data as they are; the rest are on data made bad."""
    p = p_values(z, alternative)
    leaks = leak_scores(np.column_stack([make(z, p) for make in LEAKS.values()]), z, p) > 1
    return {
        "valid covariates": bool((leak_scores(x, z, p) > 1).any()),
        "whole table": speaks(check_unfiltered, p),
        "raw p": speaks(check_unadjusted, "p", p),
        "null misfit": speaks(misfit, z, alternative),
        "dependence": speaks(check_dependence, z),
        **dict(zip(LEAKS, leaks, strict=True)),
        "z x 1.3": speaks(misfit, 1.3 * z, alternative),
        "p < 0.05 only": speaks(check_unfiltered, p[p < 0.05]),
        "BH-adjusted p": speaks(check_unadjusted, "p", stats.false_discovery_control(p)),
    }


def main() -> None:
    """Print the count of replicates in which each check spoke."""
    found = {
        name: [alarms(z, x, alternative) for z, x in draws]
        for name, alternative, draws in problems()
    }
    labels = [*found["null_ws"][0]]
    rows = (
        [name, len(runs), *(sum(run[label] for run in runs) for label in labels)]
        for name, runs in found.items()
    )
    print_table("Replicates with an alarm", ["data", "replicates", *labels], rows)


if __name__ == "__main__":
    main()
