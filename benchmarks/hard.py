"""FDR and power where the method is strained: the hard scenarios, and real noise.

Finished cells are saved as they come, so the same command resumes a run.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import peers
from common import RESULTS, STUDY_SEED, data_file, mean_and_error
from figures import print_table
from scipy import special, stats

import neurt_jax as nj
from neurt_jax.studies import BLOCKS, HARD, fdp_and_power, replicate

ALPHA = 0.1
KEY = jax.random.key(STUDY_SEED)
REAL = {
    "yeast_null": "yeast_null.npz",
    "yeast_planted": "yeast_null.npz",
    "mouse_null": "mouse_null.npz",
}
RULES = ("auto", "weighted", "posterior", "masked")
CORRECTIONS = ("by", "holm")
_NULL_REPLICATES = 200


class Problem(NamedTuple):
    """One replicate, with its truth."""

    z: np.ndarray
    x: np.ndarray
    signal: np.ndarray
    groups: np.ndarray | None = None

    @property
    def p(self) -> np.ndarray:
        """Two-sided."""
        return 2 * special.ndtr(-np.abs(self.z.astype(float)))


def real_noise(name: str) -> Iterator[Problem]:
    """Statistics from samples that do not differ. ``yeast_planted`` adds signals to them."""
    file, rng = np.load(data_file(REAL[name])), np.random.default_rng(STUDY_SEED)
    for number, z in enumerate(file["z"]):
        signal = np.zeros(len(z), bool)
        if name == "mouse_null":
            x = np.column_stack([file["maf"], file["ld_score"]])
            yield Problem(z, x, signal, file["chromosome"])
            continue
        x = file["mean_logcpm"][number]
        if name == "yeast_planted":
            score = special.ndtri(stats.rankdata(x) / (len(x) + 1))
            signal = rng.random(len(z)) < special.expit(1.2 * score - 2.8)
        yield Problem(z + 3 * signal * rng.choice([-1, 1], len(z)), x[:, None], signal)


@functools.cache
def problems(name: str, count: int) -> list[Problem]:
    """``count`` replicates of a scenario, or all that a real data set has."""
    if name in REAL:
        return [*real_noise(name)]
    draws = (jax.device_get(replicate(KEY, name, number)) for number in range(count))
    return [Problem(d.z, d.x, d.signal, BLOCKS if "linked" in name else None) for d in draws]


@functools.cache
def fits(name: str, count: int, rule: Callable[..., Any], correction: str) -> list[Any]:
    """Of each problem."""
    own = problems(name, count)
    keys = jax.random.split(jax.random.fold_in(KEY, 2**20), len(own))
    config = nj.Config(correction=correction)
    pairs = zip(keys, own, strict=True)
    return [jax.device_get(rule(key, o.z, o.x, None, config, groups=o.groups)) for key, o in pairs]


def decisions(name: str, method: str, count: int, correction: str) -> list[np.ndarray]:
    """What a method rejects in each problem."""
    own = problems(name, count)
    if method == "BH":
        return [stats.false_discovery_control(problem.p) <= ALPHA for problem in own]
    if method in peers.IHWS:
        return [found[0] for found, _ in peers.run(method, [(o.p, o.x) for o in own], [ALPHA])]
    rule = {"posterior": nj.fit, "masked": nj.fit_masked}.get(method, nj.fit_weighted)
    if (method, correction) != ("weighted", "bh"):
        return [fit.qvalue <= ALPHA for fit in fits(name, count, rule, correction)]
    # Plain and adaptive BH get the same weights, so one fit serves both.
    pairs = zip(own, fits(name, count, rule, "adaptive"), strict=True)
    return [stats.false_discovery_control(np.minimum(o.p / f.weight, 1)) <= ALPHA for o, f in pairs]


def cell(name: str, method: str, count: int, correction: str = "bh") -> str:
    """FDR (standard error) / power; without signals, the replicates with a discovery."""
    count = 0 if name in REAL else count
    correction = "adaptive" if method == "auto" else correction
    store, label = nj.FolderStore(RESULTS / "hard"), repr((name, method, count, correction))
    if label not in store:
        own = problems(name, count)
        found = decisions(name, method, count, correction)
        store[label] = [
            [*map(float, fdp_and_power(rejected, problem.signal))]
            for rejected, problem in zip(found, own, strict=True)
        ]
    fdp, power = np.array(store[label]).T
    if name.endswith("null"):
        return f"{fdp.sum():.0f} of {len(fdp)}"
    return f"{mean_and_error(fdp)} / {power.mean():.3f}"


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=[*REAL, *HARD], default=[*REAL, *HARD])
    parser.add_argument("--methods", nargs="+", choices=[*RULES, "BH", *peers.IHWS])
    parser.add_argument("--replicates", type=int, default=20)
    options = parser.parse_args()
    methods = options.methods or [*RULES, "BH", *(m for m in peers.IHWS if m in peers.installed())]
    cases = [name for name in options.cases if name in HARD or data_file(REAL[name])]
    for label, kind in (("real-nulls", REAL), ("hard-scenarios", HARD)):
        own = [name for name in cases if name in kind]
        rows = [[name, *(cell(name, m, options.replicates) for m in methods)] for name in own]
        if rows:
            print_table(label, ["case", *methods], rows)
    if "linked_null" in cases and "weighted" in methods:
        row = [cell("linked_null", "weighted", _NULL_REPLICATES, c) for c in CORRECTIONS]
        print_table("corrections", ["case", *CORRECTIONS], [["linked_null", *row]])


if __name__ == "__main__":
    main()
