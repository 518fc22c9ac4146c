"""FDR and power when the null is taken from negative controls, by ``discover``.

Finished replicates are saved as they come, so the same command resumes a run.
"""

import argparse
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import splits
from common import RESULTS, STUDY_SEED, data_file, mean_and_error
from figures import print_table, print_value

import neurt_jax as nj
from neurt_jax.studies import Data, DataWithControls, Scenario, fdp_and_power, with_controls

_ROWS, _BATCH = 1500, 20
_WITHOUT = 100  # Replicates of a simulated case without its controls, where the FDR is far off.


def faulty_null(noise: Callable[..., jax.Array], *, has_covariates: bool = False) -> Scenario:
    """A tenth of the rows have a shift of 3 to 7, of either sign."""

    def scenario(key: jax.Array) -> Data:
        x_key, noise_key, signal_key = jax.random.split(key, 3)
        x, (chance, size, side) = (
            jax.random.normal(x_key, (_ROWS, 2)),
            jax.random.uniform(signal_key, (3, _ROWS)),
        )
        effect = jnp.where(chance < 0.1, (3 + 4 * size) * jnp.sign(side - 0.5), 0)
        return Data(noise(noise_key, x) + effect, x if has_covariates else None, None, effect != 0)

    return scenario


SIMULATED = {
    "t with 4 df": faulty_null(lambda key, _: jax.random.t(key, 4, (_ROWS,))),
    "skewed": faulty_null(lambda key, _: (jax.random.gamma(key, 3, (_ROWS,)) - 3) / 3**0.5),
    "follows covariates": faulty_null(
        lambda key, x: 0.6 * x[:, 0] + jnp.exp(0.3 * x[:, 1]) * jax.random.normal(key, (_ROWS,)),
        has_covariates=True,
    ),
}
# For each case, the replicates at each count of controls.
CASES = {
    "methylation": {150: 400, 30: 200, 10: 200},
    "methylation_null": {150: 300, 30: 200, 10: 200},
    "leukaemia": {500: 160, 30: 60, 10: 60},
    "biased": {60: 400, 30: 400, 10: 400},
    **{name: {150: 200, 30: 200, 10: 200} for name in SIMULATED},
}


@functools.cache
def scenario_of(name: str, count: int) -> Scenario:
    """The case with this many controls."""
    if name == "biased":
        return nj.studies.biased_scenario(count)
    return with_controls(SIMULATED.get(name) or splits.CASES[name].scenario(), count)


def outcome(data: DataWithControls, rule: str, *, uses_controls: bool) -> list[float]:
    """The FDP and the power."""
    rows, known = nj.studies.Controls(data.z, data.x, None, data.se), {}
    if uses_controls:
        rows = jax.tree.map(lambda *parts: np.concatenate(parts), rows, data.controls)
        known = {"controls": np.arange(len(rows.z)) >= len(data.z), "se": rows.se}
    rejected = nj.discover(rows.z, x=rows.x, rule=rule, **known).rejected[: len(data.z)]
    return [*map(float, fdp_and_power(rejected, data.signal))]


def measure(
    name: str, count: int, replicates: int, rule: str = "auto", *, uses_controls: bool = True
) -> np.ndarray:
    """Each replicate's FDP and power, as two rows."""
    store, label = nj.FolderStore(RESULTS / "controls"), repr((name, count, rule, uses_controls))
    rows, key = store.get(label, []), jax.random.key(STUDY_SEED)
    while len(rows) < replicates:
        for number in range(len(rows), min(len(rows) + _BATCH, replicates)):
            data = jax.device_get(nj.studies.replicate(key, scenario_of(name, count), number))
            rows.append(outcome(data, rule, uses_controls=uses_controls))
        store[label] = rows
    return np.array(rows[:replicates]).T


def table_rows(name: str, most: int) -> list[list[object]]:
    """Without the controls, and with each count of them."""
    count, replicates = next(iter(CASES[name].items()))
    replicates = min(replicates if name in splits.CASES else _WITHOUT, most)
    measured = {"none": measure(name, count, replicates, uses_controls=False)}
    measured |= {count: measure(name, count, min(n, most)) for count, n in CASES[name].items()}
    return [
        [
            name,
            count,
            len(fdp),
            mean_and_error(fdp),
            mean_and_error(power) if "null" not in name else "",
            f"{np.mean(fdp > 0.2):.1%}",
        ]
        for count, (fdp, power) in measured.items()
    ]


def in_brief(row: list[object]) -> str:
    """A row's FDR and power, without their standard errors."""
    return " / ".join(str(cell).split()[0] for cell in row[3:5] if cell)


def main() -> None:
    """Print the tables, and the posterior rule's FDR."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=[*CASES])
    parser.add_argument("--replicates", type=int, default=400, help="the most for any case")
    options = parser.parse_args()
    nj.use_cache()
    cases = [n for n in options.cases if n not in splits.CASES or data_file(splits.CASES[n].file)]
    header = ["case", "controls", "replicates", "FDR", "power", "FDP over 0.2"]
    rows = {name: table_rows(name, options.replicates) for name in cases}
    print_table("controls", header, [row for of_case in rows.values() for row in of_case])
    brief = ([name, *map(in_brief, of_case)] for name, of_case in rows.items())
    print_table("controls-headline", ["case", "none", "many", "30", "10"], brief)
    if "methylation" in cases:
        fdp, power = measure("methylation", 150, min(100, options.replicates), "posterior")
        print_value(
            "controls-posterior", f"{mean_and_error(fdp)}, at a power of {power.mean():.3f}"
        )


if __name__ == "__main__":
    main()
