"""A result in words: the answer, then the warnings, then the details."""

import math
from collections.abc import Iterable, Sequence

from neurt_jax.analysis import about_controls, about_families
from neurt_jax.analysis.checks.corrections import NAMES, SHORT_NAMES
from neurt_jax.analysis.checks.limits import MAX_CHECKED, use_weighted
from neurt_jax.analysis.checks.null import bulk, describe, null_moments
from neurt_jax.analysis.families import families_of
from neurt_jax.analysis.gain import found_by_bh, found_without_covariates, steps_from_bh
from neurt_jax.analysis.inputs.decisions import is_in_doubt
from neurt_jax.analysis.inputs.thinning import thinned
from neurt_jax.analysis.presets import preset_title
from neurt_jax.analysis.records import Analysis, constant_covariates, enriched_sets, has_prior
from neurt_jax.blocks import only
from neurt_jax.errors import counted, discoveries, listing, quote

_ASSUMPTIONS = {
    "posterior": "independent tests, and a model that fits the whole histogram of z",
    "masked": "independent tests, and a null that is right across the whole histogram of z",
}
_SIDES = {
    "unsigned": "two-sided, unsigned",
    "less": "one-sided (less)",
    "greater": "one-sided (greater)",
}
_CORRELATIONS = "null correlation with z, taken out before use"
_ENRICHED = "sets that are rich in signals"
_BULK = "z of the tests"
_NAMED = 12
_FEWEST_MIRRORED = 5  # If fewer false discoveries are expected, a count of 0 says nothing.


def headline(result: Analysis) -> str:
    """The count of discoveries, with the error rate that it goes with. Families come first."""
    if result.membership is None:
        return headline_of_tests(result)
    return _headline(result, *about_families.counts(result))


def headline_of_tests(result: Analysis) -> str:
    """The same for single tests, with families or without."""
    tests = counted(result.total_tests or result.tested.sum(), "test")
    return _headline(result, int(result.rejected.sum()), tests)


def _headline(result: Analysis, count: int, among: str) -> str:
    claim = f" of an effect beyond {result.min_effect:g}" if result.min_effect else ""
    doubt = ", but nothing looks like the null: see the first warning" * result.lacks_null
    return (
        f"{discoveries(count)}{claim} among {among} at {result.error_rate} {result.alpha:g}{doubt}"
    )


def joint_headline(parts: Sequence[Analysis]) -> str:
    """The same for the analyses of one table."""
    count, first = sum(int(part.rejected.sum()) for part in parts), parts[0]
    total = discoveries(count)
    if first.membership is not None:
        of_families = discoveries(sum(int(families_of(part).rejected.sum()) for part in parts))
        total = f"{of_families} of {about_families.plural(first)} and {count:,} of single tests"
    analyses = counted(len(parts), "analysis", "analyses")
    return f"{total} in {analyses}, each at {first.error_rate} {first.alpha:g}"


def of_one(result: Analysis, *, verbose: bool = False) -> str:
    """The summary of one analysis. With families they are the answer, and single tests follow."""
    lines, warnings = [headline(result)], [f"warning: {text}" for text in result.warnings]
    if result.membership is None:
        lines += [*_indented(answer(result)), *warnings]
    else:
        lines += _indented(about_families.facts(result))
        lines += (f"  - {line}" for line in about_families.strongest(result))
        lines += [*warnings, f"single tests: {headline_of_tests(result)}"]
        lines += _indented(answer(result))
    lines += ["details:", *_indented(details(result, verbose=verbose))]
    return "\n".join([*lines, *_about_the_table([result], verbose)])


def _indented(facts: dict[str, str]) -> list[str]:
    return [f"  {label}: {fact}" for label, fact in facts.items()]


def of_several(parts: Sequence[Analysis], *, verbose: bool = False) -> str:
    """A line for each analysis of a table, then the warnings, then what they have in common."""
    by, results = quote(",".join(parts[0].origin.by)), [p for p in parts if p.tested.any()]
    lines = [f"{joint_headline(parts)}, by {by}:"]
    lines += (f"  {_label(part)}: {_outcome(part)}" for part in parts)
    lines += _shared_facts(results, ["this rule assumes", "advice"])
    lines += (f"warning: {_label(part)}: {text}" for part in parts for text in part.warnings)
    labels = ["covariates", _CORRELATIONS, _ENRICHED, "not used", _BULK]
    labels += ["controls", "null"] * (results[0].controls is not None)
    shared = _shared_facts(results, labels)
    lines += ["details:", *shared] if shared else []
    return "\n".join([*lines, *_about_the_table(results, verbose)])


def _outcome(part: Analysis) -> str:
    if not part.tested.any():
        return "not analysed; see its warning" if part.warnings else "nothing to test"
    others = f"BH {found_by_bh(part):,}"
    if has_prior(part) and (without := found_without_covariates(part)) is not None:
        others += f", without covariates {without:,}"
    outcome = f"{headline_of_tests(part)} ({others}); {method(part, SHORT_NAMES)}"
    outcome += f"; {part.held_back:,} withheld by the global test" if part.held_back else ""
    return outcome if part.membership is None else f"{headline(part)}; single tests: {outcome}"


def _label(part: Analysis) -> str:
    return quote(part.origin.label)


def _shared_facts(results: Sequence[Analysis], labels: list[str]) -> list[str]:
    by_part, lines = [*map(facts, results)], []
    for label in labels:
        texts = ([of_part[label]] if label in of_part else [] for of_part in by_part)
        lines += [f"  {label}: {text}" for text in _once_each(results, texts)]
    return lines


def _once_each(results: Sequence[Analysis], by_part: Iterable[Sequence[object]]) -> list[str]:
    """Each text once, after the labels of the parts that have it unless they all do."""
    parts: dict[str, dict[str, None]] = {}
    for result, texts in zip(results, by_part, strict=True):
        for text in texts:
            parts.setdefault(str(text), {})[_label(result)] = None
    return [
        f"{', '.join(labels)}: {text}" if len(labels) < len(results) else text
        for text, labels in parts.items()
    ]


def _about_the_table(results: Sequence[Analysis], verbose: bool) -> list[str]:
    """The notes; and how the table was read, if that is asked for or is in doubt."""
    remarks = [*origin_remarks(results), *(text for result in results for text in result.remarks)]
    shown = verbose or any(is_in_doubt(result.reading) for result in results)
    reading = _once_each(results, (result.reading for result in results)) if shown else []
    return [*(f"note: {text}" for text in dict.fromkeys(remarks)), *(f"read: {d}" for d in reading)]


def origin_remarks(results: Sequence[Analysis]) -> list[str]:
    """What was passed over and what was used in reading their table, each said once."""
    return [*dict.fromkeys(text for result in results for text in result.origin.remarks)]


def rule(result: Analysis) -> str:
    """The method in a word or two."""
    return SHORT_NAMES[result.config.correction] if result.rule == "BH" else f"{result.rule} rule"


def method(result: Analysis, names: dict[str, str]) -> str:
    """The rule, and its preset or its correction under one of these ``names``."""
    correction = names[result.config.correction]
    if result.rule != "BH":
        text = f"weighted rule, with {correction}" if result.rule == "weighted" else rule(result)
        return f"{text}, by the {title} preset" if (title := preset_title(result.config)) else text
    if result.total_tests is None:
        return f"{correction}, as the tests are too few for a model"
    if result.total_tests == result.tested.sum():
        return f"{correction}, on the tests given, which may not be all"
    return f"{correction}, on the {result.tested.sum():,} tests given, with the rest as p = 1"


def facts(result: Analysis) -> dict[str, str]:
    """The lines of the answer and of the details, by label."""
    return answer(result) | details(result)


def answer(result: Analysis) -> dict[str, str]:
    """What must be read with the headline, by label."""
    lines = {}
    if result.membership is not None:
        lines["meaning"] = about_families.meaning_of_rows(result)
    if result.min_effect:
        unit = "units of z" if result.se is None else "the units of the standard errors"
        lines["a discovery"] = f"is an effect larger than {result.min_effect:g} in size, in {unit}"
    lines["method"] = method(result, NAMES)
    label = "BH at the same FDR" if result.error_rate == "FDR" else f"BH at FDR {result.alpha:g}"
    lines |= {label: discoveries(found_by_bh(result))} | steps_from_bh(result)
    if result.controls is not None:
        lines |= about_controls.answer(result)
    if result.held_back:
        lines["withheld by the global test"] = (
            f"{discoveries(result.held_back)}, because no p-value is small enough to show that any "
            f"test is a signal (Simes' p = {result.gate:.2g}). Correlated noise can look like many "
            "weak signals"
        )
    if result.rule in _ASSUMPTIONS:
        lines["this rule assumes"] = (
            f"{_ASSUMPTIONS[result.rule]}; if tests share noise, its FDR can be far above alpha"
        ) + ", with controls too" * (result.controls is not None)
        if result.linked or result.groups is not None:
            lines["advice"] = f"these tests depend on each other, so {use_weighted()}"
    is_control = None if result.controls is None else result.controls.is_control
    if untested := int((~result.tested).sum() - (0 if is_control is None else is_control.sum())):
        lines["not tested"] = f"{untested:,} of {result.z.size:,} rows; neurt_note says why"
    return lines


def details(result: Analysis, *, verbose: bool = True) -> dict[str, str]:
    """The other facts, by label. Only if ``verbose`` are those given that decide nothing."""
    lines = {} if result.model is None else _about_covariates(result)
    if result.total_tests is not None:
        lines["covariates"] = "not used: weights need the covariates of every test that was run"
    lines["alternative"] = _SIDES.get(result.config.alternative, result.config.alternative)
    if result.controls is not None:
        lines["null"] = about_controls.null(result)
    if result.model is not None:
        lines |= _about_null(result, verbose)
    if result.tested.any():
        lines[_BULK] = _about_z(result)
    if result.null_share is not None:
        lines["estimated proportion of true nulls (pi0)"] = f"{result.null_share:.2f}" + (
            ", counting each test by its weight" * has_prior(result)
        )
    if result.mirror_fdp is not None and result.alpha * result.rejected.sum() >= _FEWEST_MIRRORED:
        label = "estimated proportion of false discoveries (mirror estimate)"
        lines[label] = f"{result.mirror_fdp:.3f}"
    if result.randomised:
        lines["ties"] = (
            "the statistics are rounded or discrete, so ties were broken at random (by the seed) "
            "before masking"
        )
    return lines


def _about_z(result: Analysis) -> str:
    z, unsigned = thinned(only(result.tested, result.z), MAX_CHECKED), result.config.unsigned
    return describe(bulk(z, unsigned), unsigned) + ", once calibrated" * bool(result.controls)


def _about_null(result: Analysis, verbose: bool) -> dict[str, str]:
    model, null, lines = result.model, result.config.null, {}
    assert model is not None
    mean, sd = map(float, model.null)
    if result.controls is None:
        kind = null if isinstance(null, str) else "given"
        lines["null"] = f"{kind}; z has mean {mean:.3g} and sd {sd:.3g}"
    is_unused = result.rule == "weighted"
    if model.null_shifts is not None and (verbose or not is_unused):
        shift, width = null_moments(model.null_shifts)
        lines["null as fitted by the model"] = (
            f"mean {mean + sd * shift:z.2f} and sd {sd * width:.2f}"
        ) + "; used for the posterior probabilities, not for the q-values" * is_unused
    return lines


def _about_covariates(result: Analysis) -> dict[str, str]:
    constant = constant_covariates(result)
    x, aux = (
        dict.fromkeys(column.owner for column in part if column.owner not in constant)
        for part in result.covariates.encoding
    )
    lines = {"covariates": listing(x) or "none"}
    if aux:
        lines["auxiliary features"] = listing(aux)
    correlations = [
        f"{quote(name)} {'unknown without signs' if math.isnan(value) else format(value, 'z.2f')}"
        for name, value in result.null_correlations.items()
    ]
    if correlations:
        more = len(correlations) - _NAMED
        lines[_CORRELATIONS] = ", ".join(correlations[:_NAMED]) + f" and {more:,} more" * (more > 0)
    if enriched := enriched_sets(result):
        lines[_ENRICHED] = listing((one.name for one in enriched), most=5)
    if constant:
        lines["not used"] = f"{listing(constant)}: empty, or constant among the tests"
    if result.groups is not None:
        lines["groups"] = _about_groups(result.groups.name, result.groups.size, result.config.folds)
    return lines


def _about_groups(name: str, count: int, folds: int) -> str:
    if count == 1:
        return f"only 1 in {quote(name)}, so there is no other to learn a prior from"
    few = f"; with fewer than {folds}, some folds are empty" if count < folds else ""
    return f"{count:,} in {quote(name)}, each kept in one fold for cross-fitting{few}"
