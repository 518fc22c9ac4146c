"""The order of rows, the names of columns and the printed digits do not change a reading."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.stats import false_discovery_control as bh
from scipy.stats import norm

N = 600
KINDS = "plain one-sided joint shrunken floor boundary placeholders zeros top stacked"


def table(kind, rng):
    z = rng.normal(size=N) + rng.choice([-4, 0, 4], N, p=[0.06, 0.88, 0.06])
    se, p, part = rng.lognormal(-1, 0.4, N), 2 * norm.sf(abs(z)), np.resize(["a", "b", "c"], N)
    p = {
        "one-sided": norm.sf(z),
        "joint": stats.chi2.sf(z**2 + rng.normal(size=N) ** 2, 2),
        "floor": (rng.binomial(999, p) + 1) / 1000,
        "boundary": np.minimum(norm.sf(z), 0.5),
    }.get(kind, p)
    q, effect, odd = bh(p), z * se * (0.6 if kind == "shrunken" else 1), rng.random(N) < 0.1
    if kind in ("placeholders", "zeros"):
        # A test whose p rounds to 1 could not be told from a placeholder.
        p, effect = np.where(odd, kind != "zeros", np.minimum(p, 0.999)), effect * ~odd
        q[odd], q[~odd] = 1, bh(p[~odd])
        q = bh(p) if kind == "zeros" else q
    if kind == "stacked":
        q = bh(p.reshape(-1, 3)).ravel()
    columns = {"gene": np.arange(N), "contrast": part, "beta": effect, "se": se, "p": p, "fdr": q}
    if kind == "boundary":
        del columns["beta"], columns["se"]
    gap = {name: [np.nan if v.dtype == float else v[0]] for name, v in columns.items()}
    kept = p < (0.05 if kind == "top" else 2)
    return {name: np.append(values[kept], gap[name]) for name, values in columns.items()}


def gist(statistic):
    family, floor = statistic.family, statistic.floor
    return {
        "topics": [decision.topic for decision in statistic.reading],
        "confirmed": any(decision.what == "confirmed" for decision in statistic.reading),
        "alternative": statistic.alternative,
        "sizes": not statistic.why_no_effects,
        "floor": None if floor is None else floor.sum(),
        "total": family.total and round(family.total.tests, -1),
        "stacked": bool(family.by),
    }


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", KINDS.split())
def test_a_reading_is_of_the_values_alone(read, kind, seed):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    columns = table(kind, rng)
    first = read(columns, ".17g")
    assert gist(first)["confirmed"]
    assert (gist(first) == gist(read(table("plain", rng)))) == (kind == "plain")

    for order in (np.argsort(columns["p"]), rng.permutation(len(first.z))):
        other = read({name: values[order] for name, values in columns.items()}, ".17g")
        assert other.reading == first.reading
        assert_allclose(other.z, first.z[order])

    names = dict(zip(columns, rng.permutation([*"uvwxyk"]).tolist(), strict=False))
    flags = {"p": names["p"], "effect": names.get("beta"), "se": names.get("se")}
    other = read({names[name]: values for name, values in columns.items()}, ".17g", **flags)
    assert gist(other) == gist(first)
    assert_allclose(other.z, first.z)

    for form in (".6g", ".3e", ".3g"):
        other = read(columns, form)
        assert gist(other) == gist(first)
        assert_allclose(norm.cdf(other.z), norm.cdf(first.z), atol=2e-3, rtol=0)
