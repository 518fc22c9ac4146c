"""How good the effects are: on `precision`, beside ashr, and against held-out yeast samples."""

import argparse
from collections.abc import Iterator

import jax
import numpy as np
import peers
from common import SEEDS, STUDY_SEED, data_file, mean_and_error
from figures import print_table
from scipy import special

import neurt_jax as nj
from neurt_jax.studies import hard_case

ALPHA, LEAST = 0.1, 1.0
_TESTS, _STRONG_T = 5000, 6.0
# The share of effects that are not 0, and how those are drawn.
EFFECTS = {
    "normal": (0.2, lambda rng: rng.normal(0, 2, _TESTS)),
    "heavy-tailed": (0.2, lambda rng: rng.standard_t(3, _TESTS)),
    "two modes": (0.1, lambda rng: rng.choice([-2, 2], _TESTS) + rng.normal(0, 0.5, _TESTS)),
    "all small": (1.0, lambda rng: rng.normal(0, 0.3, _TESTS)),
}
BESIDE_ASHR = [*(("normal", df) for df in (3, 6, 20, np.inf)), *((n, 6) for n in [*EFFECTS][1:])]


def wrong_share(chosen: np.ndarray, wrong: np.ndarray) -> float:
    """Among the chosen; 0 if there are none."""
    return np.sum(chosen & wrong) / max(chosen.sum(), 1)


def replicates(count: int) -> Iterator[tuple[np.ndarray, ...]]:
    """z, x, the true effects, and the standard errors that x stands for."""
    for key in jax.random.split(jax.random.key(STUDY_SEED), count):
        data, effect = jax.device_get(hard_case(key, "precision"))
        yield data.z, data.x, effect, np.exp(-0.8 * data.x[:, 0])


def estimates(count: int) -> Iterator[list[str]]:
    """A zero effect counts as a wrong sign."""
    found: dict[str, list] = {"covariates": [], "standard errors only": [], "neither": []}
    for z, x, effect, se in replicates(count):
        for given, runs in zip(({"x": x}, {"se": se}, {}), found.values(), strict=True):
            own = nj.discover(z, **given).effects()
            error = np.mean((own.mean / given.get("se", 1) - effect) ** 2)
            sure, wrong = own.svalue < ALPHA, np.sign(own.mean) != np.sign(effect)
            runs.append([error / np.mean((z - effect) ** 2), wrong_share(sure, wrong), sure.sum()])
    for name, runs in found.items():
        error, wrong, sure = np.array(runs).T
        yield [name, mean_and_error(error), mean_and_error(wrong), f"{sure.mean():.0f}"]


def least_effect(count: int) -> Iterator[list[str]]:
    """A discovery is false unless its effect exceeds the least."""
    found: dict[str, list] = {"auto": [], "posterior": [], "BH on the interval null's p": []}
    for z, x, effect, _ in replicates(count):
        fits = [nj.discover(z, x=x, min_effect=LEAST, rule=r) for r in ("auto", "posterior")]
        qvalues = *(fit.qvalue for fit in fits), fits[0].bh_qvalue
        for qvalue, runs in zip(qvalues, found.values(), strict=True):
            chosen = qvalue <= ALPHA
            runs.append([wrong_share(chosen, np.abs(effect) <= LEAST), chosen.sum()])
    for name, runs in found.items():
        yield [name, mean_and_error(np.array(runs)[:, 0]), f"{np.mean(runs, 0)[1]:.0f}"]


def with_t_errors(seed: int, kind: str, df: float) -> tuple[np.ndarray, np.ndarray]:
    """The true effects; and a table of their estimates, estimated standard errors and df."""
    rng, (share, draw) = np.random.default_rng(seed), EFFECTS[kind]
    effect, sd = draw(rng) * (rng.random(_TESTS) < share), rng.lognormal(-1.2, 0.4, _TESTS)
    se = sd * np.sqrt(rng.chisquare(df, _TESTS) / df) if np.isfinite(df) else sd
    return effect, np.column_stack([rng.normal(effect, sd), se, np.full(_TESTS, df)])


def beside_ashr(count: int, first_seed: int = STUDY_SEED) -> Iterator[list[str]]:
    """The root mean squared error; and how often two sd cover an effect of over six errors."""
    for kind, df in BESIDE_ASHR:
        draws = [with_t_errors(first_seed + number, kind, df) for number in range(count)]
        effect, tables = map(np.array, zip(*draws, strict=True))
        ours = [nj.discover(t=b / se, df=df, se=se).effects()[:2] for b, se, _ in tables.mT]
        is_strong = np.abs(effect) > _STRONG_T * np.median(tables[..., 1])
        row = [kind, f"{df:g}", f"{np.sqrt(np.mean((tables[..., 0] - effect) ** 2)):.3f}"]
        for posteriors in (ours, peers.ashr(tables)):
            if posteriors is None:
                row.append("not run")
                continue
            mean, sd = np.array(posteriors).swapaxes(0, 1)
            covered = (np.abs(mean - effect) <= 2 * sd)[is_strong]
            coverage = f"{covered.mean():.2f}" if len(covered) else "-"
            row.append(f"{np.sqrt(np.mean((mean - effect) ** 2)):.3f} / {coverage}")
        yield row


def replication(file: np.lib.npyio.NpzFile) -> Iterator[list[str]]:
    """Means over the draws. Held-out samples contradict clearly if their p is under 0.05."""
    found: dict[str, list] = {}
    for z, x, later in zip(file["z"], file["mean_logcpm"], file["heldout_z"], strict=True):
        rules = ("auto", "posterior", "masked")
        fits = {rule: nj.discover(z, x=x, rule=rule, seed=SEEDS[0]) for rule in rules}
        default, other = fits["auto"], z * later < 0
        chosen = {rule: fit.rejected for rule, fit in fits.items()}
        chosen |= {"s-value": default.effects().svalue <= ALPHA, "BH": default.bh_qvalue <= ALPHA}
        clear = other & (np.abs(later) > special.ndtri(0.975))
        for name, own in chosen.items():
            row = [own.sum(), wrong_share(own, other), wrong_share(own, clear)]
            found.setdefault(name, []).append(row)
    for name, runs in found.items():
        count, other, clear = np.mean(runs, 0)
        yield [name, f"{count:,.0f}", f"{other:.3f}", f"{clear:.3f}"]


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=20)
    count = parser.parse_args().replicates
    header = ["given", "squared error, over z's", "wrong signs at s < 0.1", "signs called"]
    print_table("effects", header, estimates(count))
    header = ["rule", "FDR of that claim", "discoveries"]
    print_table("least-effect", header, least_effect(count))
    header = ["effects", "df", "error of the estimates", "ours: error / coverage", "ashr"]
    print_table("beside-ashr", header, beside_ashr(max(count // 4, 1)))
    if path := data_file("yeast_replication.npz"):
        header = ["chosen by", "discoveries", "sign contradicted", "clearly"]
        print_table("held-out-signs", header, replication(np.load(path)))


if __name__ == "__main__":
    main()
