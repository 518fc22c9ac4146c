"""A methods paragraph that is true to a run's settings, and its references."""

import math

from neurt_jax.analysis import about_families
from neurt_jax.analysis.records import Analysis, covariates_used
from neurt_jax.analysis.sizes import has_effects
from neurt_jax.report.findings import short
from neurt_jax.steps.selection.corrections import TAIL_END
from neurt_jax.version import __version__

_REFERENCES = {
    "Qiu et al. 2021": "Qiu L, Murrugarra-Llerena N, Silva V, Lin L, Chinchilli VM (2021). "
    "NeurT-FDR: controlling FDR by incorporating feature hierarchy. arXiv:2101.09809.",
    "Benjamini and Hochberg 1995": "Benjamini Y, Hochberg Y (1995). Controlling the false "
    "discovery rate. J R Stat Soc B 57:289-300.",
    "Benjamini and Yekutieli 2001": "Benjamini Y, Yekutieli D (2001). The control of the false "
    "discovery rate in multiple testing under dependency. Ann Stat 29:1165-1188.",
    "Blanchard and Roquain 2009": "Blanchard G, Roquain E (2009). Adaptive false discovery rate "
    "control under independence and dependence. J Mach Learn Res 10:2837-2871.",
    "Holm 1979": "Holm S (1979). A simple sequentially rejective multiple test procedure. "
    "Scand J Stat 6:65-70.",
    "Efron 2004": "Efron B (2004). Large-scale simultaneous hypothesis testing: the choice of a "
    "null hypothesis. J Am Stat Assoc 99:96-104.",
    "Lei and Fithian 2018": "Lei L, Fithian W (2018). AdaPT: an interactive procedure for "
    "multiple testing with side information. arXiv:1609.06035.",
    "Chao and Fithian 2021": "Chao P, Fithian W (2021). AdaPT-GMM: powerful and robust "
    "covariate-assisted multiple testing. arXiv:2106.15812.",
    "Ignatiadis and Huber 2021": "Ignatiadis N, Huber W (2021). Covariate powered cross-weighted "
    "multiple testing. arXiv:1701.05179.",
    "Schuemie et al. 2014": "Schuemie MJ, Ryan PB, DuMouchel W, Suchard MA, Madigan D (2014). "
    "Interpreting observational studies: why empirical calibration is needed to correct p-values. "
    "Stat Med 33:209-218.",
    "Simes 1986": "Simes RJ (1986). An improved Bonferroni procedure for multiple tests of "
    "significance. Biometrika 73:751-754.",
    "Stephens 2017": "Stephens M (2017). False discovery rates: a new deal. Biostatistics "
    "18:275-294.",
    "Tansey et al. 2018": "Tansey W, Wang Y, Blei DM, Rabadan R (2018). Black box FDR. "
    "arXiv:1806.03143.",
}
_CORRECTIONS = {
    "bh": "the Benjamini-Hochberg procedure (Benjamini and Hochberg 1995)",
    "adaptive": "the Benjamini-Hochberg procedure (Benjamini and Hochberg 1995), with the "
    f"proportion of true nulls estimated from the p-values above {TAIL_END:g} (Blanchard and "
    "Roquain 2009)",
    "by": "the Benjamini-Yekutieli procedure (Benjamini and Yekutieli 2001)",
    "bonferroni": "the Bonferroni correction",
    "holm": "Holm's procedure (Holm 1979)",
}
_NAMED = 8  # More covariates than this are only counted.


def _prior(result: Analysis) -> list[str]:
    config, names = result.config, covariates_used(result)
    model = "a mixture model of nulls and signals (NeurT-FDR; Qiu et al. 2021)"
    if not names:
        return [f"The statistics were described by {model} without covariates."]
    named = ", ".join(map(short, names)) if len(names) <= _NAMED else f"{len(names)} covariates"
    if result.model is not None and result.model.tilt is not None and not result.model.structure:
        named += "; the direction and size of effects could depend on them too"
    sentences = [
        f"In {model}, a neural network gave each test its prior probability of being a signal, "
        f"from {named}."
    ]
    if result.fold is None:
        return [*sentences, "The model had been fitted beforehand, and was applied unchanged."]
    whole = ""
    if result.groups is not None:
        name, count = short(result.groups.name), result.groups.size
        whole = f", each holding whole groups ({name}; {count:,} in all)"
    return [*sentences, f"The tests were split into {config.folds} folds for cross-fitting{whole}."]


def _side_information(result: Analysis) -> list[str]:
    sentences = []
    if correlations := result.null_correlations.values():
        known = sorted(value for value in correlations if not math.isnan(value))
        ends = " to ".join(dict.fromkeys(f"{value:z.2f}" for value in known[:1] + known[-1:]))
        sentences.append(
            "Each covariate that was another test's statistic was first adjusted for its "
            f"dependence on z among the null tests{f' (correlation {ends})' * bool(known)}."
        )
    if count := sum(len(rule.sets) for part in result.covariates.encoding for rule in part):
        sentences.append(
            f"Membership of {count:,} sets entered as a score of how rich each test's sets were in "
            "large z, which was learnt from other tests."
        )
    return sentences


def _null(result: Analysis) -> str:
    config, model = result.config, result.model
    if result.controls is not None:
        fitted = result.controls.calibration.null
        parts = ["the covariates"] * len(fitted.scaler.centre[:1]) + ["the standard error"] * bool(
            fitted.bias
        )
        null = (
            f"estimated from {int(fitted.control_count):,} negative controls (Schuemie et al. 2014)"
        )
        null += f", with a mean and a spread that could depend on {' and '.join(parts)}" * bool(
            parts
        )
        null += "; p-values allowed for the uncertainty of that estimate"
    elif config.null == "empirical" and model is not None:
        mean, sd = map(float, model.null)
        null = f"estimated from its central peak (Efron 2004): mean {mean:.2f}, sd {sd:.2f}"
    elif isinstance(config.null, str):
        null = "standard normal"
    else:
        null = f"normal, with mean {config.null[0]:g} and sd {config.null[1]:g}"
    if result.rule == "posterior" and model is not None and model.null_shifts is not None:
        null += f"; shifts under {config.min_shift:g} sd were learnt as part of it"
    return f"The null distribution of z was {null}."


def _rule(result: Analysis) -> list[str]:
    correction = _CORRECTIONS[result.config.correction]
    source = "other data" if result.fold is None else "the other folds"
    sentences = {
        "BH": f"The p-values were adjusted by {correction}, without covariates.",
        "posterior": "A test's q-value was the mean local false discovery rate of the tests at "
        "least as strong.",
        "masked": "The model saw only masked p-values, and q-values came from unmasking them in "
        f"{result.config.stages} stages (Lei and Fithian 2018; Chao and Fithian 2021).",
        "weighted": f"Each p-value was weighted by a model fitted to {source} "
        f"(Ignatiadis and Huber 2021), and adjusted by {correction}.",
    }
    chosen = [sentences[result.rule]]
    if (result.total_tests or 0) > result.tested.sum():
        chosen.append(f"Only {result.tested.sum():,} were available; the rest counted as p = 1.")
    weighting = result.model and result.model.weighting
    if weighting and result.config.weights_by_side and weighting.has_sides:
        chosen.append("A z got more weight if it had the sign that other large z predicted for it.")
    if result.randomised:
        chosen.append("Tied statistics were spread at random before masking.")
    if result.gate is not None:
        chosen.append(
            "Discoveries were made only if a weighted Simes test (Simes 1986) rejected the "
            "hypothesis that all tests were null."
        )
    return chosen


def _families(result: Analysis, rate: str) -> str:
    count, among = about_families.counts(result)
    test = "Simes' test (Simes 1986)" if result.config.combines_by_simes else "Bonferroni's test"
    weighted = "" if result.weight is None else ", with the mean of its tests' weights"
    return (
        f"The tests also formed {among}. Each got a p-value by {test}{weighted}, and these were "
        f"adjusted by {_CORRECTIONS[result.config.correction]}, which gave {count:,} discoveries "
        f"at the same nominal {rate}."
    )


def paragraph(result: Analysis, *, tested_covariates: bool) -> tuple[str, list[str]]:
    """The text, and the references that it cites."""
    side = result.config.alternative
    kind = "two-sided" if side in ("two-sided", "unsigned") else f"one-sided ({side})"
    rate = {"FDR": "false discovery rate", "FWER": "family-wise error rate"}[result.error_rate]
    sentences = [
        f"We analysed {result.total_tests or result.tested.sum():,} {kind} tests with neurt_jax "
        f"{__version__} (seed {result.seed}), at a nominal {rate} of {result.alpha:g}.",
        _null(result),
        *([*_prior(result), *_side_information(result)] if result.model is not None else ()),
        *_rule(result),
    ]
    if result.min_effect:
        unit = " in units of z" if result.se is None else ""
        sentences.append(f"A discovery was an effect larger than {result.min_effect:g}{unit}.")
    sentences.append(f"This gave {result.rejected.sum():,} discoveries.")
    if result.membership is not None:
        sentences.append(_families(result, rate))
    if has_effects(result):
        sentences.append(
            "Any shrunken effects are posterior means, with local false sign rates (Stephens 2017)."
        )
    if tested_covariates:
        sentences.append(
            "Covariates were tested by conditional randomisation on held-out tests (Tansey et "
            "al. 2018)."
        )
    text = " ".join(sentences)
    return text, sorted(full for key, full in _REFERENCES.items() if key in text)
