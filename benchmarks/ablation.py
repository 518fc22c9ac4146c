"""What each part of the method earns: every rule, with one part turned off at a time.

Finished rows are saved as they come, so the same command resumes a run.
"""

import argparse
import contextlib
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import splits
from common import RESULTS, STUDY_SEED, data_file
from figures import print_table, print_value

import neurt_jax as nj
from neurt_jax.procedures import config, learning, model, posterior
from neurt_jax.steps import PaperNetwork, Penalty
from neurt_jax.steps.selection import tail_regression
from neurt_jax.studies import Data, fdp_and_power, replicate

KEY, ALPHA = jax.random.key(STUDY_SEED), 0.1
RULES = {"posterior": nj.fit, "auto": nj.fit_weighted, "masked": nj.fit_masked}
SIMULATED = "constant_ws linear_ws nonlinear_ws linear_ps varying_effect one_sided nudged step"
# The replicates of each case. Cases that have one shape share a compiled program.
CASES = dict.fromkeys([*SIMULATED.split(), "direction", "crossed"], 10)
CASES |= {"methylation": 80, "methylation_null": 80}
MORE_CASES = {"auto": {"leukaemia": 40}}


class Change(NamedTuple):
    """Other settings, or for a part that has no setting, a stand-in for its code."""

    rules: str
    settings: dict[str, Any] = {}  # noqa: RUF012 (never changed)
    patch: tuple[object, str, object] | None = None


EVERY_RULE = " ".join(RULES)
CHANGES = {
    "nothing changed": Change(EVERY_RULE),
    "no learnt null": Change("posterior", {"learn_null": False}),
    "no refits": Change("posterior masked", {"refits": 0}),
    "no adjustment": Change("posterior masked", {"adjustment": "none"}),
    "no tilt": Change("posterior masked", {"tilt": False}),
    "all of these: no learnt null, refits, adjustment or tilt": Change(
        EVERY_RULE, {"learn_null": False, "refits": 0, "adjustment": "none", "tilt": False}
    ),
    "no network": Change(EVERY_RULE, patch=(learning, "has_network", lambda *_: False)),
    "no ceiling": Change("posterior masked", {"ceiling": False}),
    "no refits of the null": Change(
        "posterior", patch=(learning, "refit_null_shifts", lambda shifts, *_, **__: shifts)
    ),
    "no second round": Change(
        "posterior", patch=(posterior, "needs_another_round", lambda last: last.number == 0)
    ),
    "no calibration": Change("posterior", {"calibrate": False}),
    "no floor under the calibration": Change(
        "posterior", patch=(learning, "least_overlap", lambda *_: 0)
    ),
    "shifts down to 0": Change("posterior", {"min_shift": 0.0}),
    "no gate": Change("posterior masked", {"gate": False}),
    "the paper's adjustment": Change("posterior", {"adjustment": "paper"}),
    "the averaged posterior": Change("posterior", {"posterior": "averaged"}),
    "the path penalty alone": Change("posterior auto", {"penalties": (Penalty(0.3, 0.45),)}),
    "a plain perceptron, with a ridge": Change("posterior", {"network": PaperNetwork((16, 16), 0)}),
    "no sides": Change("auto", {"sides": False}),
    "no covariates in the tail regression": Change("auto", patch=(model, "MOST_COVARIATES", 0)),
    "a tail regression on shifts of 2": Change("auto", patch=(tail_regression, "_SHIFT", 2.0)),
    "no estimate of pi0": Change("auto", {"correction": "bh"}),
    "one stage": Change("masked", {"stages": 1}),
}
# These parts matter only on some tables, so each is measured on one such case.
FOR_SOME_SHAPES = {
    "the network": ("bump_ws", CHANGES["no network"]._replace(rules="auto")),
    "no path penalty with four inputs or fewer": (
        "bump_ws",
        Change("auto", {"penalties": (Penalty(0.3, 0.45),)}),
    ),
    "a start from principal components": (
        "embeddings",
        Change("posterior", patch=(config, "_MANY_FEATURES", 10**9)),
    ),
    "no slope on the network with few folds": (
        "crossed, two groups",
        Change("posterior", patch=(posterior, "_LARGE_FOLD", 1.0)),
    ),
}


@functools.cache
def replicates(case: str, count: int) -> list[tuple[tuple, np.ndarray]]:
    """The arguments of each replicate's fit, and its truth."""
    name, _, variant = case.partition(", ")
    scenario = splits.CASES[name].scenario() if name in splits.CASES else name
    draws: list[Data] = [jax.device_get(replicate(KEY, scenario, i)) for i in range(count)]
    groups = np.arange(len(draws[0].z)) % 2 if variant == "two groups" else None
    return [
        ((jax.random.key(i), data.z, data.x, data.aux, groups), data.signal)
        for i, data in enumerate(draws)
    ]


def measure(rule: str, change: Change, cases: dict[str, int]) -> dict[str, Any]:
    """FDR and power on each case, and the cost of compiling for the first."""
    settings = nj.Config(**{"correction": "adaptive"} | change.settings)
    drawn = {case: replicates(case, count) for case, count in cases.items()}

    @jax.jit
    def rejected(key: jax.Array, z: Any, x: Any, aux: Any, groups: Any) -> jax.Array:
        return nj.select(RULES[rule](key, z, x, aux, settings, groups=groups), ALPHA)

    with mock.patch.object(*change.patch) if change.patch else contextlib.nullcontext():
        jax.clear_caches()  # They do not know of the patch.
        start = time.process_time()
        program = rejected.lower(*next(iter(drawn.values()))[0][0]).compile()
        row = {
            "seconds": time.process_time() - start,
            "kernels": program.as_text().count(" fusion("),
        }
        for case, problems in drawn.items():
            outcomes = [fdp_and_power(rejected(*arrays), signal) for arrays, signal in problems]
            row[case] = np.mean(outcomes, 0).tolist()
    return row


def remembered(label: Sequence[object], work: Callable[[], Any]) -> Any:
    """From the results folder, if it is there."""
    store = nj.FolderStore(RESULTS / "ablation")
    if repr(label) not in store:
        store[repr(label)] = work()
    return store[repr(label)]


def cell(fdr: float, power: float) -> str:
    """The two figures that go together. A case without signals has only the first."""
    return f"{fdr:.3f} / {power:.3f}" if power else f"{fdr:.3f}"


def report_rule(rule: str) -> None:
    """Print one rule's table."""
    cases = CASES | MORE_CASES.get(rule, {})
    cases = {
        c: n for c, n in cases.items() if c not in splits.CASES or data_file(splits.CASES[c].file)
    }
    rows = []
    for name, change in CHANGES.items():
        if rule in change.rules.split():
            row = remembered((rule, name, cases), functools.partial(measure, rule, change, cases))
            cost = f"{row['seconds']:.1f}", row["kernels"]
            rows.append([name, *(cell(*row[case]) for case in cases), *cost])
    print_table(f"ablation-{rule}", ["", *cases, "compile, s", "kernels"], rows)


def report_shapes() -> None:
    """Print the table of the parts that act on some shapes."""
    rows = []
    for name, (case, off) in FOR_SOME_SHAPES.items():
        both = remembered(
            (name, case),
            lambda case=case, off=off: [
                measure(off.rules, change, {case: 20})[case] for change in (Change(""), off)
            ],
        )
        rows.append([name, off.rules, case, *(cell(*outcome) for outcome in both)])
    print_table("ablation-shapes", ["part", "rule", "case", "with it", "without"], rows)


def with_rank_of_z(key: jax.Array, data: Data) -> jax.Array:
    """The paper's real-data design: the auxiliary feature is the rank of the statistic."""
    rank = jnp.argsort(jnp.argsort(data.z))
    return nj.fit(key, data.z, data.x, rank, nj.Config.neurt_b()).qvalue


def report_leak() -> None:
    """Print how often that design finds signals in pure noise."""
    methods = {"NeurT-FDRb with the rank of z": with_rank_of_z}
    store = nj.FolderStore(RESULTS / "ablation")
    (result,) = nj.studies.study(KEY, ["null_ws"], methods, [ALPHA], replicates=10, store=store)
    print_value("rank-of-z", f"{result.fdr * result.replicates:.0f} of {result.replicates}")


def main() -> None:
    """Print FDR / power at alpha = 0.1."""
    tables = {rule: functools.partial(report_rule, rule) for rule in RULES}
    tables |= {"shapes": report_shapes, "leak": report_leak}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, default=[*tables])
    for name in parser.parse_args().only:
        tables[name]()


if __name__ == "__main__":
    main()
