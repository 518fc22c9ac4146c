"""The settings of an analysis, checked before any table is read."""

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from neurt_jax.errors import InputError
from neurt_jax.options import options, setting
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.model import Model
from neurt_jax.steps.selection.corrections import Correction

_FITTED = ("config", "rule", "alternative", "unsigned", "null", "correction", "total_tests")


class Request(NamedTuple):
    """Checked settings."""

    alpha: float
    rule: str
    """Never "auto", which has been settled."""
    seed: int
    config: Config
    model: Model | None
    total_tests: int | None
    min_effect: float
    trust: tuple[str, ...] = ()
    """The covariates to use even if a check finds a fault in them."""


def _require(name: str, value: object, valid: bool, wanted: str) -> None:
    if not valid:
        raise InputError(f"{setting(name)} must {wanted}; got {value!r}")


def make_request(
    alpha: float,
    rule: str = "auto",
    alternative: str | None = None,
    null: str | Sequence[float | str] | None = None,
    seed: int = 0,
    config: Config | None = None,
    model: Model | None = None,
    correction: str | None = None,
    total_tests: int | None = None,
    min_effect: float = 0.0,
    *,
    unsigned: bool = False,
    trust: str | Sequence[str] | None = None,
) -> Request:
    """Check each setting, and that they go together. One that is None is left to the config."""
    real, whole = numbers.Real, numbers.Integral
    _require(
        "alpha", alpha, isinstance(alpha, real) and 0 < alpha < 1, "lie strictly between 0 and 1"
    )
    rules, sides = ("auto", "posterior", "masked", "weighted"), ("two-sided", "less", "greater")
    _require("rule", rule, rule in rules, 'be "auto", "weighted", "posterior" or "masked"')
    known = alternative is None or alternative in sides
    _require("alternative", alternative, known, 'be "two-sided", "less" or "greater"')
    fits = isinstance(seed, whole) and 0 <= int(seed) < 2**32
    _require("seed", seed, fits, f"be an integer from 0 to {2**32 - 1}")
    _require(
        "config", config, isinstance(config, Config | None), "be a Config, such as Config.neurt_b()"
    )
    _require("model", model, isinstance(model, Model | None), "be a fit's model, or come from load")
    size = isinstance(min_effect, real) and 0 <= float(min_effect) < math.inf
    _require("min_effect", min_effect, size, "be a finite number, at least 0")
    if total_tests is not None:
        count = isinstance(total_tests, real) and 1 <= float(total_tests) < 1e18
        count = count and not isinstance(total_tests, bool) and total_tests == int(total_tests)
        _require("total_tests", total_tests, count, "be a whole number, at least 1")

    base = model.config if model else config or Config()
    if unsigned:
        _require_no_use_of_signs(alternative or (config and config.alternative), min_effect)
    # A model that was fitted to two-sided p-values is unsigned, and two-sided as well.
    if unsigned or (model and base.unsigned and alternative == "two-sided"):
        alternative = "unsigned"
    overrides = {"alternative": alternative, "null": null, "correction": correction}
    try:
        settings = base.snapshot().replace(**{k: v for k, v in overrides.items() if v is not None})
    except ValueError as error:
        # Config's messages start with the setting at fault.
        name, rest = str(error).split(" ", 1)
        raise InputError(f"{setting(name)} {rest}") from error
    if model is None:
        rule, settings = _rule_to_fit(rule, settings, correction)
    else:
        same = (settings.alternative, settings.null) == (base.alternative, base.null)
        _require_model_alone(same and not (config or total_tests))
        rule, model = _rule_to_score(rule, model, settings.correction)
    total = total_tests and int(total_tests)
    request = Request(
        float(alpha), rule, int(seed), settings, model, total, float(min_effect), _names(trust)
    )
    _check_together(request)
    return request


def _names(trust: str | Sequence[str] | None) -> tuple[str, ...]:
    names = (*trust,) if isinstance(trust, Iterable) and not isinstance(trust, str) else (trust,)
    is_text = trust is None or all(isinstance(name, str) for name in names)
    _require("trust", trust, is_text, "name covariates, as text")
    return tuple(str(name) for name in names if name)


def needs_signs(request: Request) -> bool:
    """Whether a saved model, or a null that is off centre, cannot do without signs."""
    return bool(request.config.stated_null[0] or (request.model and not request.config.unsigned))


def _require_no_use_of_signs(side: object, min_effect: float) -> None:
    if side in ("less", "greater") or min_effect:
        use = "a least effect" if min_effect else f"the alternative {side!r}"
        raise InputError(
            f"{use} needs the sign, which {options(unsigned=True)} leaves out; give only one"
        )


def _rule_to_fit(rule: str, config: Config, correction: str | None) -> tuple[str, Config]:
    """The rule that "auto" stands for, and the correction that goes with the rule."""
    if rule == "auto":
        if correction is not None or config.correction != "bh":
            return "weighted", config
        if config.is_preset:
            return "posterior", config
        return "weighted", config.replace(correction="adaptive")
    # The settings of a default result may be used again under another rule.
    if rule != "weighted" and correction is None and config.correction == "adaptive":
        return rule, config.replace(correction="bh")
    return rule, config


def _rule_to_score(rule: str, model: Model, correction: Correction) -> tuple[str, Model]:
    """A model scores by its weights if it has them, unless the posterior rule is named."""
    if rule in ("auto", "weighted") and model.weighting is not None:
        return "weighted", model.replace(config=model.config.replace(correction=correction))
    if rule == "weighted":
        raise InputError("this model has no weights; leave out rule, or fit it again by default")
    _require_model_alone(rule != "masked" and correction in ("bh", model.config.correction))
    return "posterior", model.replace(weighting=None)


def _require_model_alone(alone: bool) -> None:
    if not alone:
        raise InputError(
            "a model scores with the rule and the settings that it was fitted under; leave out "
            + ", ".join(map(setting, _FITTED))
        )


def _check_together(request: Request) -> None:
    config, plain = request.config, request.total_tests is not None
    if config.correction != "bh" and not (request.rule == "weighted" or plain or request.model):
        raise InputError(
            f"the correction {config.correction!r} applies to p-values; "
            f"use {options(rule='weighted')}"
        )
    if plain and config.null == "empirical":
        raise InputError("a null cannot be estimated from the top hits; give its mean and sd")
    if request.min_effect and request.rule == "masked" and not plain:
        raise InputError(
            "the masked rule cannot support a least effect, as its guarantee is for the null of no "
            "effect; use the default rule"
        )
