"""A result in words."""

from collections.abc import Sequence

from neurt_jax.analysis import about_controls, about_families
from neurt_jax.analysis.checks.corrections import NAMES, SHORT_NAMES
from neurt_jax.analysis.checks.limits import use_weighted
from neurt_jax.analysis.checks.null import null_moments
from neurt_jax.analysis.families import families_of
from neurt_jax.analysis.gain import found_by_bh, found_without_covariates, steps_from_bh
from neurt_jax.analysis.inputs.decisions import Decision
from neurt_jax.analysis.presets import preset_title
from neurt_jax.analysis.records import Analysis, constant_covariates, has_prior
from neurt_jax.errors import listing, quote

_ASSUMPTIONS = {
    "posterior": "independent tests, and a model that fits the whole histogram of z",
    "masked": "independent tests, and a null that is right across the whole histogram of z",
}
_WITH_THE_HEADLINE = ("method", "BH ", "with", "this ", "advice", "a discovery", "not ", "controls")
_FEWEST_MIRRORED = 5  # If fewer false discoveries are expected, a count of 0 says nothing.


def headline(result: Analysis) -> str:
    """The count of discoveries, with the error rate that it goes with. Families come first."""
    if result.membership is None:
        return headline_of_tests(result)
    return _headline(result, *about_families.counts(result))


def headline_of_tests(result: Analysis) -> str:
    """The same for single tests, with families or without."""
    tests = result.total_tests or result.tested.sum()
    return _headline(result, int(result.rejected.sum()), f"{tests:,} tests")


def _headline(result: Analysis, discoveries: int, among: str) -> str:
    claim = f" of an effect beyond {result.min_effect:g}" if result.min_effect else ""
    return (
        f"{discoveries:,} discoveries{claim} among {among} at {result.error_rate} {result.alpha:g}"
    )


def joint_headline(parts: Sequence[Analysis]) -> str:
    """The same for the analyses of one table."""
    discoveries, first = f"{sum(part.rejected.sum() for part in parts):,} discoveries", parts[0]
    if first.membership is not None:
        count = sum(families_of(part).rejected.sum() for part in parts)
        discoveries = (
            f"{count:,} discoveries of {about_families.plural(first)} and {discoveries} of tests"
        )
    level = f"{first.error_rate} {first.alpha:g}"
    return f"{discoveries} in {len(parts):,} analyses, each at {level}"


def answer(result: Analysis) -> dict[str, str]:
    """The facts that must go with the headline."""
    known = facts(result).items()
    return {label: fact for label, fact in known if label.startswith(_WITH_THE_HEADLINE)}


def details(result: Analysis) -> dict[str, str]:
    """The other facts."""
    known = facts(result).items()
    return {label: fact for label, fact in known if not label.startswith(_WITH_THE_HEADLINE)}


def in_full(result: Analysis, notes: Sequence[str] = ()) -> str:
    """The headline, the facts, the record of the reading, the remarks and the warnings."""
    lines = []
    if result.membership is not None:
        lines += [headline(result), *_indented(about_families.facts(result))]
        lines += (f"  - {line}" for line in about_families.strongest(result))
    lines += [headline_of_tests(result), *_indented(facts(result))]
    lines += (f"read: {decision}" for decision in result.reading)
    lines += (f"note: {remark}" for remark in (*result.remarks, *notes))
    return "\n".join([*lines, *(f"warning: {warning}" for warning in result.warnings)])


def _indented(facts: dict[str, str]) -> list[str]:
    return [f"  {label}: {fact}" for label, fact in facts.items()]


def of_several(parts: Sequence[Analysis], notes: Sequence[str] = ()) -> str:
    """A line for each analysis of a table, then what they have in common."""
    by, results = quote(",".join(parts[0].origin.by)), [p for p in parts if p.tested.any()]
    lines = [f"{len(parts):,} analyses by {by}; the error rate holds within each:"]
    for part in parts:
        held = f"; the gate held back {part.held_back:,}" if part.held_back else ""
        others = f"BH {found_by_bh(part):,}"
        if has_prior(part) and (without := found_without_covariates(part)) is not None:
            others += f", without covariates {without:,}"
        outcome = f"{headline_of_tests(part)} ({others}); {method(part)}{held}"
        if part.membership is not None:
            outcome = f"{headline(part)}; and, as a list of its own, {outcome}"
        untested = "not analysed; see its warning" if part.warnings else "nothing to test"
        lines.append(f"  {_label(part)}: {outcome if part.tested.any() else untested}")
    known, kinds = [*map(facts, results)], ["this rule assumes", "advice", "covariates", "not used"]
    kinds += ["controls", "null"] * (results[0].controls is not None)
    for kind in kinds:
        owners: dict[str, list[str]] = {}
        for result, entry in zip(results, known, strict=True):
            if kind in entry:
                owners.setdefault(entry[kind], []).append(_label(result))
        lines += (f"  {kind}: {_whose(labels, results)}{text}" for text, labels in owners.items())
    lines += _readings(results)
    lines += dict.fromkeys(f"note: {text}" for result in results for text in result.remarks)
    lines += (f"note: {text}" for text in notes)
    lines += (f"warning: {_label(entry)}: {text}" for entry in parts for text in entry.warnings)
    return "\n".join(lines)


def _label(part: Analysis) -> str:
    return quote(part.origin.label)


def _readings(results: Sequence[Analysis]) -> list[str]:
    """Each decision once, with the parts that it is of unless that is all of them."""
    owners: dict[Decision, list[str]] = {}
    for result in results:
        for decision in result.reading:
            owners.setdefault(decision, []).append(_label(result))
    return [f"read: {_whose(labels, results)}{decision}" for decision, labels in owners.items()]


def _whose(labels: list[str], results: Sequence[Analysis]) -> str:
    return ", ".join(labels) + ": " if len(labels) < len(results) else ""


def origin_remarks(results: Sequence[Analysis]) -> list[str]:
    """What was passed over and what was used in reading their table, each said once."""
    return [*dict.fromkeys(text for result in results for text in result.origin.remarks)]


def rule(result: Analysis) -> str:
    """The method in a word or two."""
    return SHORT_NAMES[result.config.correction] if result.rule == "BH" else f"{result.rule} rule"


def method(result: Analysis) -> str:
    """The rule, and its correction or its preset."""
    correction = NAMES[result.config.correction]
    if result.rule != "BH":
        text = f"weighted rule, with {correction}" if result.rule == "weighted" else rule(result)
        return f"{text}, by the {title} preset" if (title := preset_title(result.config)) else text
    if result.total_tests is None:
        return f"{correction}, as the tests are too few for a model"
    if result.total_tests == result.tested.sum():
        return f"{correction}, on the tests given, which may not be all"
    return f"{correction}, on the {result.tested.sum():,} tests given, with the rest as p = 1"


def facts(result: Analysis) -> dict[str, str]:
    """The summary's lines, by label."""
    label = "BH at the same FDR" if result.error_rate == "FDR" else f"BH at FDR {result.alpha:g}"
    lines = {"method": method(result), label: f"{found_by_bh(result):,} discoveries"}
    if result.membership is not None:
        lines = {"this list": about_families.promise_of_rows(result)} | lines
    lines |= steps_from_bh(result)
    of_controls = {} if result.controls is None else about_controls.facts(result)
    lines |= of_controls
    if result.total_tests is not None:
        lines["covariates"] = (
            "not used: those of the absent tests are unknown, so weights could not be made to "
            "average 1 over all the tests"
        )
    if result.null_share is not None:
        lines["estimated proportion of true nulls (pi0)"] = f"{result.null_share:.2f}"
    if result.rule in _ASSUMPTIONS:
        lines["this rule assumes"] = (
            f"{_ASSUMPTIONS[result.rule]}; if tests share noise, its FDR can be far above alpha"
        ) + ", with controls too" * (result.controls is not None)
    if result.min_effect:
        unit = "units of z" if result.se is None else "the units of the standard errors"
        lines["a discovery"] = f"is an effect larger than {result.min_effect:g} in size, in {unit}"
    if result.rule in ("posterior", "masked") and (result.linked or result.groups is not None):
        lines["advice"] = f"these tests depend on each other, so {use_weighted()}"
    if result.mirror_fdp is not None and result.alpha * result.rejected.sum() >= _FEWEST_MIRRORED:
        lines["mirror estimate of the FDP"] = f"{result.mirror_fdp:.3f}"
    if result.held_back:
        lines["held back by the gate"] = (
            f"{result.held_back:,} discoveries, as no test stands out in the tail (p = "
            f"{result.gate:.2g} that all are null). Correlated noise can pass for many weak signals"
        )
    is_control = None if result.controls is None else result.controls.is_control
    if untested := int((~result.tested).sum() - (0 if is_control is None else is_control.sum())):
        lines["not tested"] = f"{untested:,} of {result.z.size:,} rows; each has a note"
    lines["alternative"] = result.config.alternative.replace("unsigned", "two-sided, unsigned")
    return lines if result.model is None else lines | _about_model(result) | of_controls


def _about_model(result: Analysis) -> dict[str, str]:
    model, config = result.model, result.config
    assert model is not None
    mean, sd = map(float, model.null)
    kind = config.null if isinstance(config.null, str) else "given"
    lines = {"null": f"{kind}, mean {mean:.3g}, sd {sd:.3g}"}
    if model.null_shifts is not None:
        shift, width = null_moments(model.null_shifts)
        use = "; for the posteriors only" if result.rule == "weighted" else ""
        lines["learnt null"] = (
            f"{round(shift, 2) + 0:+.2f} sd off centre, and {width:.2f} times as wide{use}"
        )
    if result.randomised:
        lines["ties"] = (
            "the statistics are rounded or discrete, so they were spread at random (by the seed) "
            "before masking"
        )
    if result.groups is not None:
        lines["groups"] = _about_groups(result.groups.name, result.groups.size, config.folds)
    constant = constant_covariates(result)
    x, aux = (
        dict.fromkeys(column.owner for column in part if column.owner not in constant)
        for part in result.covariates.encoding
    )
    lines["covariates"] = listing(x) or "none"
    if aux:
        lines["auxiliary features"] = listing(aux)
    if constant:
        lines["not used"] = f"{listing(constant)}: empty, or constant among the tests"
    return lines


def _about_groups(name: str, count: int, folds: int) -> str:
    if count == 1:
        return f"only 1 in {quote(name)}, so there is no other to learn a prior from"
    few = f"; with fewer than {folds}, some folds are empty" if count < folds else ""
    return f"{count:,} in {quote(name)}, each whole in one fold{few}"
