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


# fmt: off
MUTATIONS = {
    "mask: the + 1, in the step": Mutation(
        "steps/selection/masking.py", "(1 + blues)", "blues", "steps/test_masking.py"),
    "mask: the + 1, in the rule": Mutation(
        "steps/selection/masking.py", "(1 + blues)", "blues", "procedures/test_masked.py"),
    "mask: blue tests are counted": Mutation(
        "procedures/masked.py", "hidden.was_masked, hidden.red", "hidden.red, hidden.red",
        "procedures/test_masked.py"),
    "mask: the stretch": Mutation(
        "procedures/masked.py", "asarray(config.mask_for(tests.count).stretch",
        "asarray(3 * config.mask_for(tests.count).stretch", "procedures/test_masked.py"),
    "mask: the view hides the colours": Mutation(
        "steps/selection/masking.py", "masked[:, None], pair, z", "red[:, None], pair, z",
        "steps/test_masking.py"),
    "mask: the model sees no colour": Mutation(
        "procedures/masked.py", "hidden_z, leaving)",
        "hidden_z, leaving)._replace(candidates=jnp.stack([hidden_z] * 2, 1))",
        "procedures/test_masked.py"),
    "mask: ties are spread": Mutation(
        "procedures/masked.py", "mask_tests(z,", "mask_tests(z := null.standardise(tests.z),",
        "procedures/test_masked.py"),
    "fold: weights never see their own z": Mutation(
        "procedures/weighted.py", "is_other = sample.fold != fold", "is_other = sample.fold >= 0",
        "procedures/test_weighted.py"),
    "fold: nor do they pick a network's epoch": Mutation(
        "procedures/weighted.py", "is_seen & ~is_training", "~is_training",
        "procedures/test_weighted.py"),
    "fold: nor does the empirical null": Mutation(
        "procedures/weighted.py", "sample.is_uniform & is_seen", "sample.is_uniform",
        "procedures/test_weighted.py"),
    "fold: nor does the exponent of the weights": Mutation(
        "procedures/weighted.py", "normalise_weights(raw, in",
        "normalise_weights(raw ** (1 - jnp.mean(tests.z < 2) / 9), in",
        "procedures/test_weighted.py"),
    "order: tests are sorted by their values": Mutation(
        "analysis/ordering.py", "rows[places] = _take(members, order)", "pass",
        "analysis/test_ordering.py"),
    "order: identical tests are spread over the folds": Mutation(
        "analysis/ordering.py", "apart.places - apart.firsts", "0 * apart.firsts",
        "analysis/test_ordering.py"),
    "order: identical tests get one result": Mutation(
        "analysis/analyse.py", "alike_where_tied(outcome, order.ties)",
        "alike_where_tied(outcome, ordering.Ties(*np.zeros((2, 0), int)))",
        "analysis/test_ordering.py"),
    "sides: a shifted null earns none": Mutation(
        "steps/selection/sides.py", "2 * centre - far,", "0,", "steps/test_sides.py"),
    "sides: nor does a skewed null": Mutation(
        "steps/selection/sides.py", "far, -centre)", "far, 0)", "steps/test_sides.py"),
    "sides: the centre is held against its side": Mutation(
        "steps/selection/sides.py", "_HELD = 2.0", "_HELD = 0.0", "steps/test_sides.py"),
    "sides: a sampled test is the evidence of one": Mutation(
        "steps/selection/sides.py", "total**2 / (weighted @ weighted + _TINY)", "total",
        "steps/test_sides.py"),
    "a network without tests of its own keeps its path penalty": Mutation(
        "procedures/config.py", "if is_validated else _DENSE", "if features else _DENSE",
        "procedures/test_real_statistics.py"),
    "ceiling: priors level off": Mutation(
        "procedures/learning.py", "jnp.where(is_free, ceiling, model.ceiling)", "model.ceiling",
        "test_random_scenarios.py"),
    "ceiling: scores are under it": Mutation(
        "procedures/model.py", "log_beta if self.ceiling is None else", "log_beta if True else",
        "test_random_scenarios.py"),
    "sides: none with a least effect": Mutation(
        "analysis/analyse.py", "config.replace(sides=False)", "config", "analysis/test_gain.py"),
    "tail: a term needs evidence": Mutation(
        "steps/selection/tail_regression.py", "entered + _MARGIN", "1e-6",
        "steps/test_tail_regression.py"),
    "large: a fold's z do not steer the draw of the others": Mutation(
        "runtime/sampling.py", "counts[:, _TAIL_BIN:].sum(1, keepdims=True) / sizes",
        "counts[:, _TAIL_BIN:].sum() / sizes.sum()", "runtime/test_large.py"),
    "large: a drawn test stands for the undrawn": Mutation(
        "runtime/sampling.py", "1 / chance, 0)", "1.0, 0)", "runtime/test_sampling.py"),
    "large: the host draws as the pure fit does": Mutation(
        "runtime/host_sample.py", "keys.sample, tallies", "keys.folds, tallies",
        "runtime/test_large.py"),
    "large: the checks see the strongest tests": Mutation(
        "analysis/vetting.py", "len(rows) < len(sample.all_z)", "False", "runtime/test_large.py"),
    "large: BH's least value carries across blocks": Mutation(
        "steps/common/arrays.py", "later[1:], later[0]", "later[1:], 1.0",
        "analysis/test_checks.py"),
    "large: a note is quoted": Mutation(
        "tables/io/writing.py", "_quoted(column, separator) for", "column for",
        "tables/test_lines.py"),
    "large: one decimal mark for a column": Mutation(
        "tables/schema/finding.py", "decimal_mark(*lines[self._decimal_rows, [name]]) or ", "",
        "tables/test_lines.py"),
    "fold: a network never trains on its own": Mutation(
        "steps/training/batches.py", "(fold[None] != jnp.arange(folds)[:, None])",
        "(fold[None] != jnp.arange(folds)[:, None] - 1)", "procedures/test_real_statistics.py"),
    "fold: nor does its adjustment": Mutation(
        "procedures/learning.py", "is_training | is_shared", "True",
        "procedures/test_adjusters.py"),
    "fold: nor does its tilt": Mutation(
        "procedures/learning.py", "where(is_held_out, 0,", "where(is_held_out, 1,",
        "procedures/test_real_statistics.py"),
    "research: cross_fit leaves a fold out": Mutation(
        "steps/common/folds.py", "fold != number)", "fold >= 0)", "steps/test_training.py"),
    "research: train shuffles": Mutation(
        "steps/training/loop.py", "if shuffle else None", "if False else None",
        "steps/test_training.py"),
    "research: gradients stay on their device": Mutation(
        "steps/training/loop.py", "loops.varying_alike(params, lambda: objective(params))",
        "params", "steps/test_training.py"),
    "research: the paper's adjustment": Mutation(
        "procedures/paper.py", "prepare(tests))", 'tests | {"fit": lambda same: same})',
        "procedures/test_paper.py"),
    "research: a swept level reaches the weights": Mutation(
        "procedures/weighted.py", "counts, config.level,", "counts, model.config.level,",
        "runtime/test_transformations.py"),
    "research: ties in an export": Mutation(
        "steps/common/arrays.py", "(wanted), last_ties)", "(wanted), places[::-1])",
        "runtime/test_transformations.py"),
    "research: training starts from components": Mutation(
        "procedures/learning.py", "sample.components.any()", "jnp.array(False)",
        "analysis/test_structured.py"),
    "research: x keeps its units": Mutation(
        "analysis/inputs/encoding.py", "if keeps_units else", "if False else",
        "analysis/test_structured.py"),
    "research: a fit leaves x unscaled": Mutation(
        "procedures/sample.py", 'x_columns if config.scaling == "none" else 0', "0",
        "analysis/test_structured.py"),
    "fold: a test is scored by its own": Mutation(
        "runtime/host.py", "score_all(model, fold)", "score_all(model, 0 * fold)",
        "runtime/test_running.py"),
    "fold: the weighted rule's model too": Mutation(
        "procedures/weighted.py", "lambda leaf: leaf[: config.folds]",
        "lambda leaf: jnp.roll(leaf[: config.folds], 2, 0)", "procedures/test_weighted.py"),
    "fold: a few do not adjust each other": Mutation(
        "procedures/posterior.py", "_LARGE_FOLD = 0.3", "_LARGE_FOLD = 1",
        "procedures/test_real_statistics.py"),
    "weights: a mean of one": Mutation(
        "steps/selection/weighting.py", "(raw_weight / mean)", "(raw_weight / mean / 0.9)",
        "steps/test_weighting.py"),
    "weights: a mean of one in each fold": Mutation(
        "procedures/weighted.py", "(raw, in_fold)", "(raw, tests.is_test)",
        "procedures/test_weighted.py"),
    "weights: a mean of one in a new table": Mutation(
        "analysis/selection.py", "raw, mean[labels])", "raw, 1.0)", "analysis/test_default.py"),
    "weights: a prediction has the host's": Mutation(
        "procedures/scoring.py", "model)), tests.is_test)",
        "model)) ** 0.9, tests.is_test)", "procedures/test_weighted.py"),
    "share of nulls: the largest weight": Mutation(
        "steps/selection/corrections.py", "weight.max() + ", "", "steps/test_weighting.py"),
    "share of nulls: the floor": Mutation(
        "steps/selection/corrections.py", "LEAST_NULL_SHARE, 1)", "0, 1)",
        "steps/test_weighting.py"),
    "share of nulls: a p rounded to the threshold": Mutation(
        "steps/selection/corrections.py", "(1 - _ROUNDING)", "(1 + _ROUNDING)",
        "runtime/test_large.py"),
    "share of nulls: none from a few tests": Mutation(
        "analysis/analyse.py", 'config.correction == "adaptive"', "False",
        "analysis/test_default.py"),
    "gate: of the weighted rule": Mutation(
        "procedures/scoring.py", "share, 1) if config.gate", "share, 1) if False",
        "procedures/test_weighted.py"),
    "gate: of the posterior rule": Mutation(
        "procedures/scoring.py", "where=tests.where), gate)", "where=tests.where))",
        "procedures/test_real_statistics.py"),
    "gate: of the masked rule": Mutation(
        "procedures/masked.py", "Selection(qvalue, gate)", "Selection(qvalue)",
        "procedures/test_padding.py"),
    "gate: of a least effect": Mutation(
        "analysis/selection.py", "xp=np), result.gate)", "xp=np))", "analysis/test_advice.py"),
    "padding: in BH's ranks": Mutation(
        "steps/selection/corrections.py", "2 * p.size)", "2)", "steps/test_weighting.py"),
    "padding: in the posterior rule's means": Mutation(
        "procedures/scoring.py", "qvalues(lfdr, where=tests.where)", "qvalues(lfdr)",
        "procedures/test_padding.py"),
    "padding: in the mask": Mutation(
        "procedures/masked.py", "tests.fill(view.masked, False)", "view.masked",
        "procedures/test_padding.py"),
    "padding: in the gate": Mutation(
        "procedures/scoring.py", "(p, odds, where, xp=xp)", "(p, odds, xp=xp)",
        "procedures/test_padding.py"),
    "padding: in the s-values": Mutation(
        "analysis/sizes.py", "lfsr, steps.qvalues(lfsr, xp=np)",
        "lfsr, steps.qvalues(np.append(lfsr, [0] * 72), xp=np)[:-72]", "analysis/test_effects.py"),
    "padding: of discover": Mutation(
        "runtime/padding.py", "height and np.ones(len(z), bool)", "None", "runtime/test_large.py"),
    "doubling: of a p from one tail": Mutation(
        "tables/schema/decide.py", "log_p + math.log(2)", "log_p", "schema/test_meaning.py"),
    "doubling: of the smaller of two one-sided p": Mutation(
        "tables/schema/source.py", "high) + math.log(2)", "high)", "schema/test_layouts.py"),
    "reading: what is not reproduced claims nothing": Mutation(
        "analysis/checks/reproducing.py", " and self._fits(method, tests):", ":",
        "schema/test_cross_checks.py"),
    "reading: placeholders are left out": Mutation(
        "tables/schema/decide.py", "(*left_out, *self.evidence.no_tests)", "left_out",
        "schema/test_cross_checks.py"),
    "reading: each stacked analysis has its own count": Mutation(
        "tables/schema/decide.py", "total *= len(", "len(", "schema/test_promises.py"),
    "reading: a skewed sign does not steer": Mutation(
        "tables/schema/decide.py", "elif skewed and not (", "elif False and not (",
        "schema/test_signs.py"),
    "reading: one side of a skewed null is not halved": Mutation(
        "tables/schema/decide.py", "ONE_SIDED and self.skew_is_seen", "()",
        "schema/test_signs.py"),
    "reading: a shrunken effect is not one tail": Mutation(
        "tables/schema/signs.py", " or p[known].max() >= 0.4", " or True", "schema/test_signs.py"),
    "reading: unsigned hides the sign from the fit": Mutation(
        "runtime/padding.py", "np.abs(z) if self.unsigned else z", "z",
        "schema/test_point_masses.py"),
    "reading: a floor is spread out": Mutation(
        "analysis/floors.py", "replace(asked, z=z)", "replace(asked)",
        "schema/test_point_masses.py"),
    "reading: a floor claims no more than its p": Mutation(
        "analysis/selection.py", "floors.rescored(scores, asked, p)", "scores",
        "schema/test_point_masses.py"),
    "reading: a layout vouches for its covariate": Mutation(
        "api/choosing.py", "vouched=covariates.vouched(chooser)", "vouched=()",
        "schema/test_meaning.py"),
    "reading: weak signals at high counts are no leak": Mutation(
        "analysis/checks/leaks.py", "_VOUCHED_GAP, _GAP)", "_GAP, _GAP)",
        "analysis/test_checks.py"),
    "tilt: no mass on the untested side": Mutation(
        "steps/densities/bands.py", "_TINY, 0)", "_TINY, _TINY)", "steps/test_tilting.py"),
    "doubling: in the core": Mutation(
        "steps/densities/null.py", "len(signs(alternative)) * special", "special",
        "steps/test_densities.py"),
    "atomic: the scratch file": Mutation(
        "files.py", "yield scratch\n        with",
        "yield target; scratch.write_bytes(target.read_bytes())\n        with",
        "analysis/test_saving.py"),
    "atomic: a model": Mutation(
        "analysis/saving.py", "replacing(path) as scratch, zipfile.ZipFile(scratch,",
        "zipfile.ZipFile(path,", "analysis/test_saving.py"),
    "atomic: a table": Mutation(
        "tables/io/writing.py", "replacing(path) as scratch, scratch.open", "path.open",
        "analysis/test_saving.py"),
    "atomic: a report": Mutation(
        "files.py", "replacing(path) as scratch:\n        scratch.",
        "open(path, 'a'):\n        path.", "analysis/test_saving.py"),
    "atomic: a study's store": Mutation(
        "studies/store.py", "replacing(self._path(label)) as scratch:\n            scratch.",
        "open(self._path(label), 'a'):\n            self._path(label).", "analysis/test_saving.py"),
    "migration: version 1 has no learnt null": Mutation(
        "analysis/saving.py", '"learn_null": False', '"learn_null": True', "test_release.py"),
    "migration: version 1 has no gate": Mutation(
        "analysis/saving.py", '"gate": False', '"gate": True', "test_release.py"),
    "migration: version 1 has no tilt": Mutation(
        "analysis/saving.py", '"tilt": False', '"tilt": True', "test_release.py"),
    "migration: version 2 keeps its settings": Mutation(
        "analysis/saving.py", ' | header["config"]', ' | header["config"] | _BEFORE_VERSION_2',
        "test_release.py"),
    "migration: version 2 keeps its learnt null": Mutation(
        "analysis/saving.py", 'if "null_shifts" in tree', "if False", "test_release.py"),
    "migration: version 2 keeps its sizing": Mutation(
        "analysis/saving.py", 'if "sizing" in tree', "if False", "test_release.py"),
    "migration: version 3 keeps its weights": Mutation(
        "analysis/saving.py", 'if "weighting" not in tree', "if True", "test_release.py"),
    "key: of the ties": Mutation(
        "procedures/masked.py", "keys.ties, null", "keys.network, null", "procedures/test_fit.py"),
    "gradient: a fit is a constant": Mutation(
        "runtime/compiling.py", "jax.lax.stop_gradient(arrays)", "arrays",
        "procedures/test_gradients.py"),
    "compiling: no options inside jit": Mutation(
        "runtime/compiling.py", "is_traced(jax.device_put(0))", "False",
        "runtime/test_compiling.py"),
    "cache: a preset's key holds no address": Mutation(
        "runtime/programs.py", "return describe_config(value)", "return repr(value)",
        "runtime/test_programs.py"),
    "cache: the default device": Mutation(
        "runtime/cache.py", "device.client, [device]", "device.client, jax.devices()[:1]",
        "runtime/test_programs.py"),
    "discover: q in float64": Mutation(
        "steps/selection/corrections.py", "return u, weight, mean",
        "return u.astype('f4'), weight, mean", "analysis/test_extremes.py"),
    "discover: lfdr in float64": Mutation(
        "analysis/selection.py", "v.astype(float)", "v", "analysis/test_extremes.py"),
    "discover: p in the place of z": Mutation(
        "analysis/checks/mistaken.py", "z.min() < 0 or", "True or", "analysis/test_extremes.py"),
    "discover: a standard error of 0": Mutation(
        "analysis/inputs/standard_errors.py", "if divided.any() and", "if False and",
        "analysis/test_extremes.py"),
    "discover: a volume's order": Mutation(
        "analysis/inputs/shapes.py", "return array.ravel(), ", "return array.ravel('K'), ",
        "api/test_arrays.py"),
    "discover: an index is evidence": Mutation(
        "tables/io/frames.py", 'level.dtype.kind not in "iu"', "False", "api/test_table.py"),
    "discover: a report spares its table": Mutation(
        "report/page.py", "results[0].origin.inputs", "[]", "report/test_report.py"),
    "discover: NeuralFDR's padding": Mutation(
        "baselines.py", "jnp.argsort(~real[order], stable=True)", ":", "test_baselines.py"),
    "cache: a thread has its caller's settings": Mutation(
        "runtime/programs.py", "if setting.value != value:", "if setting is jax.enable_x64:",
        "runtime/test_programs.py"),
    "discover: the priors weight the gate": Mutation(
        "procedures/scoring.py", "prior_mean / (1 + 1 / _MAX_GATE_ODDS - prior_mean)", "prior_mean",
        "analysis/test_extremes.py"),
    "cache: an upgrade after the first program": Mutation(
        "runtime/cache.py", 'if n.startswith("neurt_jax")', "if False", "runtime/test_programs.py"),
    "cache: an upgrade": Mutation(
        "runtime/cache.py", "source_digest() != IMPORTED_DIGEST", "False",
        "runtime/test_programs.py"),
    "silent: a wide table is written whole": Mutation(
        "tables/io/writing.py", "[_flat(column) for column in original[:].hstack(added)]",
        "map(_flat, original[:].hstack(added))", "tables/test_round_trip.py"),
    "silent: each line's width": Mutation(
        "tables/io/splitting.py",
        "np.array_equal(np.flatnonzero(ends_a_line), np.arange(0, len(edges), width))",
        "len(edges) - 1 == (ends_a_line.sum() - 1) * width", "tables/test_fuzz.py"),
    "silent: a stray quote": Mutation(
        "tables/io/splitting.py", "stray.any() or ", "", "tables/test_fuzz.py"),
    "silent: a short write": Mutation(
        "cli/output.py", "closefd=False", "buffering=0, closefd=False", "cli/test_failures.py"),
    "silent: a signal removes partial files": Mutation(
        "cli/signals.py", "    abandon_writes()\n", "", "cli/test_failures.py"),
    "silent: a constant tilt": Mutation(
        "procedures/model.py", "materialised(stacked)", "stacked", "procedures/test_gradients.py"),
    "silent: constant weights": Mutation(
        "steps/prior/network.py", "materialised(params)", "params", "procedures/test_gradients.py"),
    "silent: a part's attributes": Mutation(
        "procedures/config.py", "fingerprint(v) if", "v if",
        "procedures/test_own_parts.py"),
    "silent: a part that was changed": Mutation(
        "runtime/compiling.py", "config.snapshot()", "config", "procedures/test_own_parts.py"),
    "controls: they are no tests": Mutation(
        "analysis/calibration.py", 'control", columns.controls.rows)',
        'control", 0 > columns.controls.rows)', "analysis/test_controls.py"),
    "controls: a heavy tail": Mutation(
        "steps/densities/tails.py", "0.8, 13) ** 2", "0.01, 13) ** 2", "steps/test_controls.py"),
    "controls: the count in the tail": Mutation(
        "steps/densities/tails.py", "jnp.log(least)", "-1e9", "steps/test_controls.py"),
    "controls: each side's own tail": Mutation(
        "steps/densities/controls.py", "symmetric=unsigned", "symmetric=True",
        "steps/test_controls.py"),
    "controls: uncertain slopes": Mutation(
        "steps/densities/controls.py", "centre_variance / spread**2, variance)",
        "0 * spread, 0 * variance)", "steps/test_controls.py"),
    "controls: the least spread": Mutation(
        "steps/densities/controls.py", "_LEAST_SPREAD = 0.5", "_LEAST_SPREAD = 0.0",
        "steps/test_controls.py"),
    "controls: a point mass at 1": Mutation(
        "analysis/calibration.py", "_without_mass_at_one(known_z[rows], side)", "known_z[rows]",
        "analysis/test_controls.py"),
    "controls: the model keeps the null": Mutation(
        "analysis/saving.py", "(calibration := model.calibration)", "(calibration := None)",
        "analysis/test_controls.py"),
    "controls: a flat peak that they share": Mutation(
        "analysis/advice.py", "not has_fewer_large_p(of_controls, z)", "False",
        "analysis/test_controls.py"),
    "families: whole in the folds": Mutation(
        "analysis/analyse.py", "groups if request.model else", "groups if True else",
        "analysis/test_families.py"),
    "families: the size counts": Mutation(
        "steps/selection/families.py", "xp.where(is_tested, total, 1)", "1",
        "steps/test_families.py"),
    "families: Bonferroni for any dependence": Mutation(
        "procedures/scoring.py", "simes=config.combines_by_simes", "simes=True",
        "analysis/test_families.py"),
    "side information: BED leaves out its end": Mutation(
        "side_information/intervals.py", "reach[earlier] > low", "reach[earlier] >= low",
        "side_information/test_joining.py"),
    "side information: a join of almost nothing": Mutation(
        "side_information/keys.py", "share < ALMOST_NONE", "share < 0",
        "side_information/test_joining.py"),
    "sets: chance is shrunk away": Mutation(
        "analysis/sets.py", "return factor * np.log", "return np.log",
        "side_information/test_using.py"),
    "sets: they share noise": Mutation(
        "analysis/sets.py", "_SHIFT = 3.5", "_SHIFT = 0.0", "side_information/test_using.py"),
    "sets: scores are cross-fitted": Mutation(
        "analysis/sets.py", "all_counts - counts[:, number]", "all_counts",
        "side_information/test_using.py"),
    "shared noise: it is taken out": Mutation(
        "steps/densities/other_study.py", "- noise.slope * z", "", "steps/test_other_study.py"),
    "shared noise: small samples": Mutation(
        "steps/densities/other_study.py", "_OF_T = 0.6", "_OF_T = 0.0",
        "steps/test_other_study.py"),
    "shared noise: a missing value stays": Mutation(
        "analysis/vetting.py", "values == rule.stand_in", "False", "analysis/test_vetting.py"),
    "shared noise: lists of hits": Mutation(
        "analysis/checks/lists.py", "_MODERATE = 0.25", "_MODERATE = 0.0",
        "analysis/test_vetting.py"),
    "shared noise: repeated rows": Mutation(
        "analysis/repeats.py", "None, SIGMAS", "None, np.inf", "analysis/test_vetting.py"),
    "shared noise: alleles": Mutation(
        "side_information/studies.py", "np.nan, sign)", "np.nan, 1)",
        "side_information/test_studies.py"),
    "student: effects come from t": Mutation(
        "analysis/sizes.py", "_under_t(result, posterior)))", "posterior))",
        "analysis/test_student.py"),
    "student: a t beside df is no z": Mutation(
        "tables/schema/source.py", "None if is_z else", "None if not is_t else",
        "schema/test_hypotheses.py"),
    "floor: weights act above it": Mutation(
        "analysis/selection.py", "p = floors.weighted_above_floor(asked, p, weight)", "pass",
        "analysis/test_student.py"),
    "scale: the values decide": Mutation(
        "tables/schema/scale.py", "scales[0] if len(scales) == 1 else hint", "hint",
        "schema/test_hypotheses.py"),
    "side information: stray text": Mutation(
        "side_information/keyed.py", "if name not in mistyped]", "]",
        "side_information/test_joining.py"),
    "summary: a doubtful reading is shown": Mutation(
        "tables/schema/decide.py", "Doubtful if doubt else Decision", "Decision",
        "analysis/test_summary.py"),
    "report: the picture compares with equal weights": Mutation(
        "report/plots/decision_boundary.py", "rejected_without_covariates(result)[tested]",
        "result.bh_qvalue[tested] <= result.alpha", "report/test_report.py"),
    "report: a line for each network": Mutation(
        "report/plots/fitted.py", "enumerate(losses)", "enumerate(losses[:1])",
        "report/test_report.py"),
    "silent: failed replicates": Mutation(
        "studies/measuring.py", "jnp.isnan(qvalue).any()", "False", "test_studies.py"),
    "guess: unexplained zeros are no tests": Mutation(
        "analysis/inputs/zeros.py", ".min() > _CHANCE", ".min() >= 0",
        "schema/test_zeros.py"),
    "guess: an irregular floor": Mutation(
        "analysis/inputs/zeros.py", "evidence[1:].max() > _FLOOR_EVIDENCE", "False",
        "schema/test_zeros.py"),
    "guess: few figures make no grid": Mutation(
        "analysis/inputs/zeros.py", " and _need_last_digit(multiples[1:])", "",
        "schema/test_zeros.py"),
    "guess: a subset is whole with or without by": Mutation(
        "tables/schema/adjusted.py", "has_ranked_cut if cut else", "True if cut else",
        "schema/test_cross_checks.py"),
    "guess: row numbers are no keys": Mutation(
        "side_information/key_choice.py", "pair.is_text or pair.ours.is_given", "True",
        "side_information/test_keys.py"),
    "guess: a category is no key": Mutation(
        "side_information/key_choice.py", "if count == max(counts)", "if True",
        "side_information/test_keys.py"),
    "guess: case merges no genes": Mutation(
        "side_information/spelling.py", "is_gained & ~_merges(keys, loose)", "is_gained",
        "side_information/test_keys.py"),
    "guess: 23 is an autosome beside an X": Mutation(
        "tables/schema/chromosomes.py", '"X" in own or ', "", "side_information/test_joining.py"),
    "guess: a traced value out of range": Mutation(
        "steps/common/contracts.py", "return jnp.where(holds, array, np.nan)", "return array",
        "steps/test_contracts.py"),
    "guess: a scenario that draws from NumPy": Mutation(
        "studies/drawing.py", "first == Identified.of(scenario, key)", "True", "test_studies.py"),
    "guess: a store's label is reused": Mutation(
        "studies/study.py", "scenario.digest or digest_of_values(first)", "0", "test_studies.py"),
    "gpu: full precision": Mutation(
        "steps/common/hardware.py", 'precision("highest")', 'precision("bfloat16")',
        "steps/test_transforms.py"),
    "gpu: sums add integers": Mutation(
        "steps/common/hardware.py", "return _sums_as_integers(values, segment, limit)",
        "return _sums(values, segment, count)",
        "steps/test_transforms.py"),
    "gpu: the integers keep float32's digits": Mutation(
        "steps/common/hardware.py", "limits.bits - 2", "limits.bits - 22",
        "runtime/test_hardware.py"),
    "gpu: the bound on a sum is close": Mutation(
        "steps/common/hardware.py", "_sums_as_integers(values, segment, loose) + sizes *",
        "loose + 0 *", "runtime/test_hardware.py"),
    "gpu: places are distinct": Mutation(
        "steps/common/arrays.py", "unique_indices=True", "unique_indices=False",
        "steps/test_transforms.py"),
    "gpu: spare steps change nothing": Mutation(
        "steps/common/loops.py", "jnp.where, number < count", "jnp.where, True",
        "steps/test_training.py"),
    "gpu: smaller batches get all their steps": Mutation(
        "steps/training/schedule.py", "(rows, min(rows, _FEW_TESTS))", "(rows,)",
        "steps/test_training.py"),
    "gpu: Adam's root has a derivative": Mutation(
        "steps/training/loop.py", "eps_root=1e-30", "eps_root=0.0", "steps/test_training.py"),
    "gpu: close scores are parted": Mutation(
        "procedures/masked.py", "_BISECTIONS = 40", "_BISECTIONS = 24",
        "procedures/test_masked.py"),
    "gpu: tied controls": Mutation(
        "steps/densities/controls.py", "jnp.maximum(spread, null.least_spread) ** 2", "spread**2",
        "steps/test_controls.py"),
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
