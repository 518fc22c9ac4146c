"""Break each safeguard in turn, and see a test fail. This is for contributors, and not for CI.

    python tests/mutate.py           # All of them.
    python tests/mutate.py mask      # Those whose names hold this word.

Each is broken in a copy of the project, so start from tests that pass. The exit status is 1 if
any survives.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]


class Mutation(NamedTuple):
    source: str
    old: str
    new: str
    tests: str
    """Files under tests/, of which one must fail."""


MASKING, MASKED = "steps/selection/masking.py", "procedures/masked.py"
CORRECTIONS, WEIGHTED = "steps/selection/corrections.py", "procedures/weighted.py"
FOLD_FITS, LARGE = "procedures/fold_fits.py", "analysis/test_large.py"
LINES = "tables/test_lines.py"
PREDICT, SAVING = "procedures/predict.py", "storage/saving.py"
DECIDE, EXTREMES = "meaning/decide.py", "analysis/test_extremes.py"
FAILURES, OWN_PARTS = "app/test_failures.py", "procedures/test_own_parts.py"

# fmt: off
MUTATIONS = {
    "mask: the + 1, in the step": Mutation(
        MASKING, "(1 + blues)", "blues", "steps/test_masking.py"),
    "mask: the + 1, in the rule": Mutation(
        MASKING, "(1 + blues)", "blues", "procedures/test_masked.py"),
    "mask: blue tests are counted": Mutation(
        MASKED, "masked, red, stretch", "red, red, stretch", "procedures/test_masked.py"),
    "mask: the stretch": Mutation(
        MASKED, "asarray(mask.stretch,", "asarray(3 * mask.stretch,", "procedures/test_masked.py"),
    "mask: the view hides the colours": Mutation(
        MASKING, "masked[:, None], pair, z", "red[:, None], pair, z", "steps/test_masking.py"),
    "mask: the learner sees no colour": Mutation(
        MASKED, "secret.hidden, leaving)",
        "secret.hidden, leaving)._replace(candidates=jnp.stack([secret.hidden] * 2, 1))",
        "procedures/test_masked.py"),
    "mask: ties are spread": Mutation(
        MASKED, "mask_tests(hidden,", "mask_tests(hidden := null.standardise(z),",
        "procedures/test_masked.py"),
    "fold: weights never see their own z": Mutation(
        FOLD_FITS, "design.real & ~out[design.fold]", "design.real",
        "procedures/test_weighted.py"),
    "fold: nor does the power of the weights": Mutation(
        WEIGHTED, "weighting.power, own)", "weighting.power * (1 - jnp.mean(z < 0) / 9), own)",
        "procedures/test_weighted.py"),
    "large: a fold's z do not steer the draw of the others": Mutation(
        "steps/common/importance.py", "counts[:, _TAIL_BIN:].sum(1, keepdims=True) / sizes",
        "counts[:, _TAIL_BIN:].sum() / sizes.sum()", LARGE),
    "large: a drawn test stands for the undrawn": Mutation(
        "procedures/pool.py", "1 / chance, 0)", "1.0, 0)", "steps/test_importance.py"),
    "large: the host draws as the pure fit does": Mutation(
        "analysis/pooling.py", "own.lot_salt", "own.fold_salt", LARGE),
    "large: the checks see the strongest tests": Mutation(
        "analysis/advice.py", "np.union1d(rows, _strongest(p))", "rows", LARGE),
    "large: BH's least value carries across blocks": Mutation(
        "checks/corrections.py", "later[1:], later[0]", "later[1:], 1.0", "checks/test_checks.py"),
    "large: a note is quoted": Mutation(
        "tables/writing.py", "_quoted(column, separator) for", "column for", LINES),
    "large: one decimal mark for a column": Mutation(
        "meaning/finding.py", "decimal_mark(*lines[self._decimal_rows, [name]]) or ", "", LINES),
    "fold: a network never trains on its own": Mutation(
        "steps/training/loop.py", "(bounds[1:] + validation)", "(bounds[:-1] + validation)",
        "procedures/test_real_statistics.py"),
    "fold: nor do its adjustment and tilt": Mutation(
        "procedures/refitting.py", "jnp.where(held_out, 0, sample.weight[None])",
        "jnp.where(held_out, 1, sample.weight[None])", "procedures/test_real_statistics.py"),
    "fold: a test is scored by its own": Mutation(
        "analysis/rules.py", "all(learner.model, fold)", "all(learner.model, 0 * fold)",
        "analysis/test_running.py"),
    "fold: the weighted rule's model too": Mutation(
        FOLD_FITS, "lambda leaf: leaf[inner]", "lambda leaf: leaf[1 - inner]",
        "procedures/test_weighted.py"),
    "fold: a few do not adjust each other": Mutation(
        "procedures/refitting.py", "_LARGE_FOLD = 0.3", "_LARGE_FOLD = 1",
        "procedures/test_real_statistics.py"),
    "weights: a mean of one": Mutation(
        "steps/selection/weighting.py", "area / jnp.maximum(mean, 1e-30)",
        "area / jnp.maximum(0.9 * mean, 1e-30)", "steps/test_weighting.py"),
    "weights: a mean of one in each fold": Mutation(
        WEIGHTED, "weighting.power, own)", "weighting.power, design.real)",
        "procedures/test_weighted.py"),
    "weights: a mean of one in a new table": Mutation(
        "analysis/selection.py", "(area / np.maximum(mean, 1e-30)[fold])", "area",
        "analysis/test_default.py"),
    "weights: a prediction has the host's": Mutation(
        PREDICT, ".power, design.real", ".power * 0.9, design.real", "procedures/test_weighted.py"),
    "share of nulls: the largest weight": Mutation(
        CORRECTIONS, "weight.max() + ", "", "steps/test_weighting.py"),
    "share of nulls: the floor": Mutation(
        CORRECTIONS, "LEAST_NULL_SHARE, 1)", "0, 1)", "steps/test_weighting.py"),
    "share of nulls: none from a few tests": Mutation(
        "analysis/analyse.py", 'config.correction == "adaptive"', "False",
        "analysis/test_default.py"),
    "gate: of the weighted rule": Mutation(
        PREDICT, "return jnp.maximum(qvalue, gate), w", "return qvalue, w",
        "procedures/test_weighted.py"),
    "gate: of the posterior rule": Mutation(
        PREDICT, "qvalue=jnp.maximum(qvalue, gate)", "qvalue=qvalue",
        "procedures/test_real_statistics.py"),
    "gate: of the masked rule": Mutation(
        MASKED, "gated(model, z,", "gated(model.replace(config=config.replace(gate=False)), z,",
        "procedures/test_padding.py"),
    "gate: of a least effect": Mutation(
        "analysis/found.py", "(doubt), result.gate)", "(doubt))",
        "analysis/test_advice.py"),
    "padding: in BH's ranks": Mutation(
        CORRECTIONS, "2 * len(p))", "2)", "steps/test_weighting.py"),
    "padding: in the posterior rule's means": Mutation(
        PREDICT, "design.fill(scores.lfdr, 2)", "design.fill(scores.lfdr, 0)",
        "procedures/test_padding.py"),
    "padding: in the mask": Mutation(
        MASKED, "design.fill(view.masked, False)", "view.masked", "procedures/test_padding.py"),
    "padding: in the gate": Mutation(
        PREDICT, "(log_p, odds, design.where)", "(log_p, odds)", "procedures/test_padding.py"),
    "padding: in the s-values": Mutation(
        "analysis/sizes.py", "mean_of_stronger(lfsr))",
        "mean_of_stronger(np.append(lfsr, [0] * 72))[:-72])",
        "analysis/test_effects.py"),
    "padding: of discover": Mutation(
        "analysis/padding.py", "height and np.ones(len(z), bool)", "None", LARGE),
    "doubling: of a p from one tail": Mutation(
        DECIDE, "log_p + math.log(2)", "log_p", "meaning/test_meaning.py"),
    "doubling: of the smaller of two one-sided p": Mutation(
        "meaning/source.py", "high) + math.log(2)", "high)", "meaning/test_layouts.py"),
    "reading: what is not reproduced claims nothing": Mutation(
        "checks/reproducing.py", "tests and self._fits(method, tests)", "tests",
        "meaning/test_witness.py"),
    "reading: placeholders are left out": Mutation(
        DECIDE, "(*left_out, *self._placeholders())", "left_out", "meaning/test_witness.py"),
    "reading: each stacked analysis has its own count": Mutation(
        DECIDE, "total *= self.family.parts", "pass", "meaning/test_promises.py"),
    "reading: a skewed sign does not steer": Mutation(
        DECIDE, "elif skewed and not (", "elif False and not (", "meaning/test_signs.py"),
    "reading: one side of a skewed null is not halved": Mutation(
        DECIDE, "ONE_SIDED and self._skew_is_seen()", "()", "meaning/test_signs.py"),
    "reading: a shrunken effect is not one tail": Mutation(
        "meaning/signs.py", " or p[known].max() >= 0.4", " or True", "meaning/test_signs.py"),
    "reading: unsigned hides the sign from the fit": Mutation(
        "analysis/padding.py", "np.abs(z) if self.unsigned else z", "z",
        "meaning/test_piles.py"),
    "reading: a floor is spread out": Mutation(
        "analysis/floors.py", "replace(asked, z=z)", "replace(asked)", "meaning/test_piles.py"),
    "reading: a floor claims no more than its p": Mutation(
        "analysis/found.py", "floors.rescored(scores, asked, p)", "scores",
        "meaning/test_piles.py"),
    "reading: a layout vouches for its covariate": Mutation(
        "front/job.py", "vouched=chooser.vouched()", "vouched=()", "meaning/test_meaning.py"),
    "reading: weak signals at high counts are no leak": Mutation(
        "checks/leaks.py", "_VOUCHED_GAP, _GAP)", "_GAP, _GAP)", "checks/test_checks.py"),
    "tilt: no mass on the untested side": Mutation(
        "steps/densities/bands.py", "_TINY, 0)", "_TINY, _TINY)", "steps/test_tilting.py"),
    "doubling: in the core": Mutation(
        "steps/densities/null.py", "2 * ndtr(-jnp.abs(z))", "ndtr(-jnp.abs(z))",
        "steps/test_densities.py"),
    "doubling: in the gate": Mutation(
        "steps/densities/null.py", " + math.log(2)", "",
        "steps/test_null_and_gate.py"),
    "atomic: the scratch file": Mutation(
        "storage/atomic.py", "yield scratch\n        with",
        "yield target; scratch.write_bytes(target.read_bytes())\n        with",
        "storage/test_saving.py"),
    "atomic: a model": Mutation(
        SAVING, "replacing(path) as scratch, zipfile.ZipFile(scratch,", "zipfile.ZipFile(path,",
        "storage/test_saving.py"),
    "atomic: a table": Mutation(
        "tables/writing.py", "replacing(path) as scratch, scratch.open", "path.open",
        "storage/test_saving.py"),
    "atomic: a report": Mutation(
        "storage/atomic.py", "replacing(path) as scratch:\n        scratch.",
        "open(path, 'a'):\n        path.",
        "storage/test_saving.py"),
    "atomic: a study's store": Mutation(
        "storage/store.py", "replacing(self._path(label)) as scratch:\n            scratch.",
        "open(self._path(label), 'a'):\n            self._path(label).",
        "storage/test_saving.py"),
    "migration: version 1 has no learnt null": Mutation(
        SAVING, '"learn_null": False', '"learn_null": True', "test_release.py"),
    "migration: version 1 has no gate": Mutation(
        SAVING, '"gate": False', '"gate": True', "test_release.py"),
    "migration: version 1 has no tilt": Mutation(
        SAVING, '"tilt": False', '"tilt": True', "test_release.py"),
    "migration: version 2 keeps its settings": Mutation(
        SAVING, ' | header["config"]', ' | header["config"] | _BEFORE_VERSION_2',
        "test_release.py"),
    "migration: version 2 keeps its learnt null": Mutation(
        SAVING, 'if "null_shifts" in tree', "if False", "test_release.py"),
    "migration: version 2 keeps its sizing": Mutation(
        SAVING, 'if "sizing" in tree', "if False", "test_release.py"),
    "migration: version 3 keeps its weights": Mutation(
        SAVING, 'if "weighting" in tree', "if False", "test_release.py"),
    "key: of the second pass": Mutation(
        "procedures/fit.py", "Pass(second_key", "Pass(density_key", "procedures/test_fit.py"),
    "key: of the ties": Mutation(
        MASKED, "ties_key, null", "density_key, null", "procedures/test_fit.py"),
    "cache: a preset's key holds no address": Mutation(
        "storage/programs.py", "return describe_config(value)", "return repr(value)",
        "storage/test_programs.py"),
    "cache: the default device": Mutation(
        "storage/cache.py", "device.client, [device]", "device.client, jax.devices()[:1]",
        "storage/test_programs.py"),
    "door: q in float64": Mutation(
        "analysis/selection.py", "u = p / weight", "u = np.float32(p / weight)", EXTREMES),
    "door: lfdr in float64": Mutation(
        "analysis/found.py", "own.astype(float)", "own", EXTREMES),
    "door: the gate of the adaptive correction": Mutation(
        "analysis/selection.py", " if config.gate else", " if False else", EXTREMES),
    "door: p in the place of z": Mutation(
        "checks/mistaken.py", "z.min() < 0 or", "True or", EXTREMES),
    "door: a standard error of 0": Mutation(
        "inputs/standard_errors.py", "if divided.any() and", "if False and", EXTREMES),
    "door: a volume's order": Mutation(
        "inputs/shapes.py", "return array.ravel(), ", "return array.ravel('K'), ",
        "front/test_arrays.py"),
    "door: an index is evidence": Mutation(
        "tables/frames.py", 'level.dtype.kind not in "iu"', "False", "front/test_table.py"),
    "door: a report spares its table": Mutation(
        "report/page.py", "[results[0].origin.path]", "[]", "report/test_report.py"),
    "door: NeuralFDR's padding": Mutation(
        "baselines/neural.py", "jnp.argsort(~real[order], stable=True)", ":", "test_baselines.py"),
    "cache: a thread has its caller's settings": Mutation(
        "storage/programs.py", "if setting.value != value:", "if setting is jax.enable_x64:",
        "storage/test_programs.py"),
    "door: the priors weight the gate": Mutation(
        "analysis/selection.py", "own / (1 + SUREST - own)", "own", EXTREMES),
    "cache: an upgrade after the first program": Mutation(
        "storage/cache.py", 'if n.startswith("neurt_jax")', "if False", "storage/test_programs.py"),
    "cache: an upgrade": Mutation(
        "storage/cache.py", "source_digest() != IMPORTED_DIGEST", "False",
        "storage/test_programs.py"),
    "silent: a wide table is written whole": Mutation(
        "tables/writing.py", "[_flat(column) for column in given[:].hstack(added)]",
        "map(_flat, given[:].hstack(added))", "tables/test_round_trip.py"),
    "silent: each line's width": Mutation(
        "tables/splitting.py",
        "np.array_equal(np.flatnonzero(ends_a_line), np.arange(0, len(edges), width))",
        "len(edges) - 1 == (ends_a_line.sum() - 1) * width", "tables/test_fuzz.py"),
    "silent: a stray quote": Mutation(
        "tables/splitting.py", "stray.any() or ", "", "tables/test_fuzz.py"),
    "silent: a short write": Mutation(
        "app/output.py", "closefd=False", "buffering=0, closefd=False", FAILURES),
    "silent: a signal removes partial files": Mutation(
        "app/signals.py", "    abandon_writes()\n", "", FAILURES),
    "silent: a constant tilt": Mutation(
        "procedures/model.py", "materialised(stacked)", "stacked", "procedures/test_gradients.py"),
    "silent: constant weights": Mutation(
        "steps/prior/network.py", "materialised(params)", "params", "procedures/test_gradients.py"),
    "silent: a part's attributes": Mutation(
        "procedures/config.py", "fingerprint(value) if", "value if", OWN_PARTS),
    "silent: a part that was changed": Mutation(
        "procedures/fit.py", "config.snapshot()", "config", OWN_PARTS),
    "silent: failed replicates": Mutation(
        "studies/study.py", "jnp.isnan(qvalue).any()", "False", "test_studies.py"),
}
# fmt: on


def mutated(mutation: Mutation) -> str:
    text = (ROOT / "neurt_jax" / mutation.source).read_text()
    if text.count(mutation.old) != 1:
        sys.exit(f"{mutation.source} must hold {mutation.old!r} once; bring the list up to date")
    return text.replace(mutation.old, mutation.new)


def is_caught(name: str, text: str) -> bool:
    """Also prints the first failure, which should be an assertion and not a crash."""
    mutation = MUTATIONS[name]
    with tempfile.TemporaryDirectory() as copy:
        for folder in ("neurt_jax", "tests"):
            shutil.copytree(ROOT / folder, Path(copy, folder))
        shutil.copy(ROOT / "pyproject.toml", copy)
        Path(copy, "neurt_jax", mutation.source).write_text(text)
        files = [f"tests/{file}" for file in mutation.tests.split()]
        done = subprocess.run(
            [sys.executable, "-m", "pytest", "-x", "-q", "-n0", "--tb=no", *files],
            cwd=copy,
            env=os.environ | {"PYTHONPATH": copy, "COLUMNS": "220"},
            capture_output=True,
            text=True,
        )
    failure = re.search(r"^FAILED (.*)", done.stdout, re.MULTILINE)
    if failure:
        print(f"caught    {name}\n            {failure[1]}", flush=True)
    elif done.returncode:
        print(f"NOT RUN   {name}\n{done.stdout}{done.stderr}", flush=True)
    else:
        print(f"SURVIVED  {name}", flush=True)
    return bool(failure)


if __name__ == "__main__":
    words = sys.argv[1:] or [""]
    chosen = {n: mutated(m) for n, m in MUTATIONS.items() if any(word in n for word in words)}
    if not chosen:
        sys.exit(f"no name holds any of {words}")
    with ThreadPoolExecutor(2) as pool:
        caught = [*pool.map(is_caught, chosen, chosen.values())]
    print(f"{sum(caught)} of {len(caught)} were caught")
    sys.exit(not all(caught))
