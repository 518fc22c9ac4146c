"""What the default gains from the signs of effects, and what that risks where the null is faulty.

Finished replicates are saved as they come, so the same command resumes a run.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import splits
from common import RESULTS, STUDY_SEED, data_file
from figures import print_table

import neurt_jax as nj
from neurt_jax.studies import HARD, Data, Scenario, study, weighted_rule

KEY, ALPHA = jax.random.key(STUDY_SEED), 0.1
METHODS = {
    "BH": "BH",
    "with equal sides": weighted_rule(nj.Config(correction="adaptive", sides=False)),
    "default": "auto",
}
_TESTS, _REPLICATES = 5000, 50


def positive_signals(noise: Callable[[jax.Array], jax.Array]) -> Scenario:
    """About a tenth of the tests are shifted up by 3. It has the shape of the ``HARD`` cases."""

    def scenario(key: jax.Array) -> Data:
        x_key, signal_key, noise_key = jax.random.split(key, 3)
        x = jax.random.normal(x_key, (_TESTS, 4))
        signal = jax.random.bernoulli(signal_key, jax.nn.sigmoid(0.7 * x[:, 0] - 2.2))
        return Data(noise(noise_key) + 3 * signal, x, None, signal)

    return scenario


def shifted(mean: float) -> Scenario:
    """A normal null with this mean."""
    return positive_signals(lambda key: mean + jax.random.normal(key, (_TESTS,)))


def skewed(skewness: float) -> Scenario:
    """A gamma null with mean 0, variance 1 and this skewness."""
    shape = 4 / skewness**2
    return positive_signals(
        lambda key: (jax.random.gamma(key, shape, (_TESTS,)) - shape) / jnp.sqrt(shape)
    )


def cases() -> dict[str, tuple[Scenario, int]]:
    """Each scenario, with its replicates."""
    simulated = {"direction": HARD["direction"], "an exact null": shifted(0.0)}
    simulated |= {f"a null shifted by {mean}": shifted(mean) for mean in (0.08, 0.15, 0.3)}
    simulated |= {f"a null with skewness {value}": skewed(value) for value in (0.4, 1.2)}
    found = {name: (scenario, _REPLICATES) for name, scenario in simulated.items()}
    for name in ("methylation", "leukaemia", "pickrell"):
        if data_file((case := splits.CASES[name]).file):
            found[name] = case.scenario(positive=True), case.replicates
    return found


def main() -> None:
    """Print the table."""
    store, rows = nj.FolderStore(RESULTS / "signs"), []
    for name, (scenario, count) in cases().items():
        cells = study(KEY, {name: scenario}, METHODS, [ALPHA], replicates=count, store=store)
        rows.append([name, *(f"{c.fdr:.3f} ({c.fdr_se:.3f}) / {c.power:.3f}" for c in cells)])
    print_table("signs", ["case", *METHODS], rows)


if __name__ == "__main__":
    main()
