"""How often each check speaks when it should, and when it should not. No model is fitted."""

from collections.abc import Callable, Collection, Iterator

import jax
import numpy as np
from common import STUDY_SEED, real_data
from figures import print_table
from scipy import stats

import neurt_jax as nj
from neurt_jax.analysis.checks.adjusted import check_unadjusted
from neurt_jax.analysis.checks.dependence import check_dependence
from neurt_jax.analysis.checks.filtered import check_unfiltered
from neurt_jax.analysis.checks.leaks import leak_scores
from neurt_jax.analysis.checks.null import misfit
from neurt_jax.analysis.inputs.statistics import from_log_p, p_values
from neurt_jax.studies import MISSPECIFIED, SCENARIOS, replicate

REPLICATES = 20
rng = np.random.default_rng(STUDY_SEED)
LEAKS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "the rank of z": lambda z, p: stats.rankdata(z),
    "the size of z": lambda z, p: np.abs(z),
    "p": lambda z, p: p,
    "adjusted p": lambda z, p: stats.false_discovery_control(p),
    "a fold change": lambda z, p: z * rng.lognormal(0, 0.8, len(z)),
    "z plus noise of sd 1": lambda z, p: z + rng.normal(size=len(z)),
    "its size plus such noise": lambda z, p: np.abs(z) + rng.normal(size=len(z)),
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
    """Print how often each check spoke: in every problem, and then in kinds of them."""
    found = {
        name: [alarms(z, x, alternative) for z, x in draws]
        for name, alternative, draws in problems()
    }
    labels = [*found["null_ws"][0]]

    def count(label: str, names: Collection[str]) -> str:
        spoke = [run[label] for name in names for run in found[name]]
        return f"{sum(spoke)} of {len(spoke)}"

    rows = ([name, *(count(label, [name]) for label in labels)] for name in found)
    print_table("alarms-in-full", ["data", *labels], rows)
    simulated, half = [*SCENARIOS, *MISSPECIFIED], [*SCENARIOS][:6]
    rare = [name for name in SCENARIOS if name not in half]
    sound = {
        "leak": ("valid covariates", simulated),
        "filtered table": ("whole table", simulated),
        "adjusted p": ("raw p", simulated),
        "null": ("null misfit", [name for name in simulated if name != "shifted_null"]),
        "dependence": ("dependence", [name for name in simulated if name != "correlated"]),
    }
    spoilt = [
        *(("leak", f"a covariate that is {label}", label, found) for label in LEAKS),
        ("filtered table", "keeping p < 0.05", "p < 0.05 only", simulated),
        ("adjusted p", "BH, where signals are few", "BH-adjusted p", rare),
        ("adjusted p", "BH, where half the tests are signals", "BH-adjusted p", half),
        ("null", "z times 1.3, where signals are few", "z x 1.3", rare),
        ("null", "z times 1.3, where half the tests are signals", "z x 1.3", half),
        ("null", "`shifted_null`", "null misfit", ["shifted_null"]),
        ("dependence", "`correlated`", "dependence", ["correlated"]),
    ]

    def flagged(label: str) -> str:
        return ", ".join(n for n in found if n not in simulated and found[n][0][label]) or "none"

    def first_of(check: str) -> list[str]:
        if check not in sound:
            return ["", "", ""]
        label, names = sound.pop(check)
        return [check, count(label, names), flagged(label)]

    rows = ([*first_of(check), how, count(label, names)] for check, how, label, names in spoilt)
    header = ["check", "false alarms", "real sets flagged", "spoiled by", "caught"]
    print_table("alarms", header, rows)


if __name__ == "__main__":
    main()
