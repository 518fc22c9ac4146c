"""Settings of a fit, and the paper's presets."""

import copy
import dataclasses
import functools
import math
import numbers
from collections.abc import Hashable
from typing import Any, Literal, Self, cast, get_args

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

from neurt_jax import steps
from neurt_jax.procedures import paper
from neurt_jax.steps.adjustment import ADJUSTMENTS
from neurt_jax.steps.common.fingerprint import fingerprint
from neurt_jax.steps.common.folds import Count
from neurt_jax.steps.common.tracing import is_traced, require_static
from neurt_jax.steps.densities.mixture import MAX_SHIFT
from neurt_jax.steps.densities.null import Alternative
from neurt_jax.steps.prior.from_nnx import Network, as_linen
from neurt_jax.steps.selection.corrections import Correction
from neurt_jax.steps.selection.masking import Regions

NullChoice = Literal["theoretical", "empirical"] | tuple[float, float]

_CHOICES = {
    "alternative": get_args(Alternative),
    "correction": get_args(Correction),
    "scaling": ("ranks", "standard", "none"),
    "integration": ("closed", "grid"),
    "posterior": ("exact", "averaged"),
}
_LEAST = {"refits": 0, "sweeps": 1, "epochs": 1, "stages": 1}
_LEAST |= {"folds": 2, "grid_points": 3, "shifts": 4}
_LEAST_OR_NONE = {"recursion_steps": 1, "batch_size": 1, "max_steps": 1, "max_tests": 100}
_OBJECTS = ("network", "adjustment", "optimizer", "mask")  # These may be the user's own.
_MAY_BE_TRACED = ("optimizer", "penalties", "level")

# Tuned on `SCENARIOS`, as the defaults of `Config` were.
_DENSE, _SPARSE = steps.Penalty(ridge=0.3, path=0.45), steps.Penalty(ridge=0.3, covariate=6.0)
_FEW_FEATURES = 4  # Among so few there is little to select, and one penalty halves the work.
# Principal components add two fifths to the time of compiling, so only a wide x looks for them.
_MANY_FEATURES = 128
# A rejection needs 1 / (zeta alpha) discoveries, so small studies get a narrow red region.
_MANY_TESTS, _LEAST_RED = 1500, 0.2


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Config:
    """Frozen, hashable settings. A preset takes overrides: ``Config.bb_fdr(epochs=20)``.

    The numbers in ``optimizer``, ``penalties`` and ``level`` may be traced, so ``vmap`` can sweep
    them. Every other setting is static, and each distinct value compiles a program. So does each
    optimiser that is built outside a trace: build it once and reuse it. Settings are listed by the
    step of the method that they serve.

    Attributes:
        alternative: Densities. "two-sided" for signed z, "unsigned" if only |z| means anything,
            or "less" or "greater" for one-sided tests.
        null: Densities. "theoretical" for N(0, 1), "empirical", or (mean, sd).
        learn_null: Densities. Whether shifts under ``min_shift`` are learnt as part of f0.
        shifts: Densities. Points in the grid of shifts on [-10, 10].
        min_shift: Densities. Shifts smaller than this, in null sds, are not part of f1.
        sweeps: Densities. Passes of predictive recursion.
        recursion_steps: Densities. Most sequential steps of the recursion; None for one a test.
        refits: Densities. Times that f0 and f1 are refitted given the out-of-fold priors. The
            weighted rule makes 3/8 as many, rounded up, and only for its posteriors.
        network: Prior. A flax linen or NNX module from a batch of x to (log a, log b), with
            parameters and no running state. If its ``__call__`` takes ``train``, it gets a
            "dropout" random stream. An NNX module is copied, and every fold starts from its values.
        network_sees_aux: Prior. Whether the network is fed aux as well as x. It never is if x has
            more than two axes.
        scaling: Prior. Covariates become normal scores of their "ranks", or are made "standard".
            With "none", x may have any shape (n, ...) and reaches the network as it is; aux is made
            standard, and x does not tilt f1 directly.
        tilt: Prior. Whether covariates may set the direction and size of effects too.
        adjustment: Adjustment. "additive" adds aux to the network's log odds, "paper" replaces the
            network's output by its regression on aux, and "none" skips the step; or an
            ``Adjustment`` of your own.
        ceiling: Adjustment. Whether the "additive" one learns a highest prior, along with the
            ``refits``. Without it, priors that level off under 1 are taken too high.
        optimizer: Training. An optax optimiser; None for Adam with a cosine schedule.
        penalties: Training. Candidates, of which held-out likelihood picks one. None picks them
            by the count of features.
        folds: Training. Cross-fitting folds. If one holds over 30% of the tests, ``fit``'s additive
            adjustment does not correct the network.
        epochs: Training. Passes over the training part.
        batch_size: Training. Tests in a step; None for the paper's 10, or 60 above 1,000 tests.
            The default, 512, is cut to a fifth of the training tests if they are few.
        max_steps: Training. Most steps; None for no limit. The weighted rule's networks get half.
        max_tests: Training. Most tests to learn from; all are scored. None for no limit.
        validation_fraction: Training. Share of each training part that picks the best epoch. With
            0 the other folds' held-out loss picks it.
        integration: Training. On the "closed" form of the likelihood, or on its "grid" integral.
        grid_points: Posterior. Nodes of the grid integral and of the averaged posterior.
        posterior: Posterior. The model's "exact" one, or the paper's "averaged" one.
        calibrate: Posterior. Whether the part of f1 that overlaps the null counts as null.
        gate: Selection. Whether Simes' test must reject the global null before any discovery.
        mask: Selection, masked. The red and blue regions; None picks them by the count of tests.
        stages: Selection, masked. Times that the model is refitted as tests are unmasked.
        correction: Selection, weighted. "adaptive", "bh" or "by" for the FDR; "bonferroni" or
            "holm" for the family-wise error rate.
        level: Selection, weighted. The alpha that the weights are tuned for. Any alpha is valid.
        sides: Selection, weighted. Whether a positive and a negative z may get different weights,
            if most effects have one sign or covariates say which. It needs a "two-sided"
            alternative, and the "adaptive" or "bh" correction.
        is_preset: Whether these settings began as a preset, which sets it. ``rule="auto"`` is then
            the posterior rule.

    Examples:
        >>> Config.neurt_b(epochs=20).replace(folds=3).adjustment
        'paper'
    """

    alternative: Alternative = "two-sided"
    null: NullChoice = "theoretical"
    shifts: int = 220
    min_shift: float = 0.9
    sweeps: int = 5
    recursion_steps: int | None = 512
    refits: int = 8
    network: Network = steps.PriorNetwork()  # noqa: RUF009 (an unbound module is immutable)
    network_sees_aux: bool = True
    scaling: Literal["ranks", "standard", "none"] = "ranks"
    adjustment: Literal["additive", "paper", "none"] | steps.Adjustment = "additive"
    optimizer: optax.GradientTransformation | None = None
    penalties: tuple[steps.Penalty, ...] | None = None
    folds: int = 5
    epochs: int = 60
    batch_size: int | None = 512
    max_steps: int | None = 700
    max_tests: int | None = 81_920
    validation_fraction: float = 0.0
    integration: Literal["closed", "grid"] = "closed"
    grid_points: int = 1001
    posterior: Literal["exact", "averaged"] = "exact"
    calibrate: bool = True
    mask: steps.Mask | None = None
    stages: int = 6
    learn_null: bool = True
    gate: bool = True
    tilt: bool = True
    correction: Correction = "bh"
    level: float | jax.Array = 0.1
    sides: bool = True
    is_preset: bool = False
    ceiling: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "network", as_linen(self.network))
        require_static(**{k: v for k, v in self._settings.items() if k not in _MAY_BE_TRACED})
        for name, choices in _CHOICES.items():
            self._require(name, getattr(self, name) in choices, f"one of {choices}")
        for name, least in (_LEAST | _LEAST_OR_NONE).items():
            value = getattr(self, name)
            whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
            valid = value >= least if whole else value is None and name in _LEAST_OR_NONE
            self._require(name, valid, f"an integer of at least {least}")
        self._require("min_shift", 0 <= self.min_shift < MAX_SHIFT, f"in [0, {MAX_SHIFT:g})")
        self._require("validation_fraction", 0 <= self.validation_fraction <= 0.5, "in [0, 0.5]")
        object.__setattr__(self, "level", _as_number("level", self.level))
        in_range = is_traced(self.level) or 0 < self.level < 1
        self._require("level", bool(in_range), "strictly between 0 and 1")
        self._require("network", isinstance(self.network, nn.Module), "a flax linen or NNX module")
        known = isinstance(self.adjustment, steps.Adjustment) or self.adjustment in [*ADJUSTMENTS]
        self._require("adjustment", known, f"one of {(*ADJUSTMENTS,)}, or an Adjustment")
        self._require("mask", isinstance(self.mask, steps.Mask | None), "a Mask or None")
        known = isinstance(self.optimizer, optax.GradientTransformation | None)
        self._require("optimizer", known, "an optax optimiser or None")
        if self.penalties is not None:
            self._check_penalties(tuple(self.penalties))
        self._check_null()

    @property
    def _settings(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def _key(self) -> Hashable:
        """Read once, so that a compiled program stays filed under the values that it was given."""
        return tuple(fingerprint(v) if k in _OBJECTS else v for k, v in self._settings.items())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Config) and type(other) is type(self) and other._key == self._key

    def __hash__(self) -> int:
        return hash(self._key)

    def snapshot(self) -> Self:
        """The settings as they are now, for a fit to keep: a user may alter an adjustment later."""
        return self.replace(adjustment=copy.copy(self.adjustment), mask=copy.copy(self.mask))

    def without_traced(self) -> Self:
        """For a model to keep. A traced setting cannot outlive its trace, and gets its default."""
        traced = [name for name in _MAY_BE_TRACED if is_traced(getattr(self, name))]
        return self.replace(**{name: getattr(Config, name) for name in traced}) if traced else self

    def _require(self, name: str, valid: bool, wanted: str) -> None:
        if not valid:
            raise ValueError(f"{name} must be {wanted}; got {getattr(self, name)!r}")

    def _check_penalties(self, penalties: tuple[steps.Penalty, ...]) -> None:
        wanted = "a sequence of Penalty, with no negative strength"
        known = all(isinstance(penalty, steps.Penalty) for penalty in penalties)
        self._require("penalties", bool(penalties) and known, wanted)
        penalties = tuple(
            steps.Penalty(*(_as_number("penalties", v) for v in p)) for p in penalties
        )
        sound = all(is_traced(v) or v >= 0 for penalty in penalties for v in penalty)
        self._require("penalties", sound, wanted)
        object.__setattr__(self, "penalties", penalties)

    def _check_null(self) -> None:
        wanted = '"theoretical", "empirical" or (mean, sd) with sd > 0'
        if isinstance(self.null, str):
            self._require("null", self.null in ("theoretical", "empirical"), wanted)
            return
        try:
            mean, sd = (float(value) for value in self.null)
        except (TypeError, ValueError):
            mean = sd = math.nan
        self._require("null", math.isfinite(mean) and 0 < sd < math.inf, wanted)
        self._require("null", not (self.unsigned and mean), "centred on 0 for unsigned statistics")
        object.__setattr__(self, "null", (mean, sd))

    @property
    def unsigned(self) -> bool:
        """Whether the sign of z is meaningless, so that f1 must be symmetric."""
        return self.alternative == "unsigned"

    @property
    def weights_by_side(self) -> bool:
        """It assumes a symmetric null, so the corrections that have a proof do without it."""
        has_sides = self.sides and self.alternative == "two-sided"
        return has_sides and self.correction in ("adaptive", "bh")

    @property
    def combines_by_simes(self) -> bool:
        """A family's tests. The corrections that allow any dependence use Bonferroni's test."""
        return self.correction in ("adaptive", "bh")

    @property
    def stated_null(self) -> tuple[float, float]:
        """The null's mean and sd, before any is estimated."""
        return (0.0, 1.0) if isinstance(self.null, str) else self.null

    @property
    def module(self) -> nn.Module:
        """``network``, which is always kept as a linen module."""
        return cast(nn.Module, self.network)

    @property
    def adjuster(self) -> steps.Adjustment:
        """The ``Adjustment`` object that ``adjustment`` names."""
        return ADJUSTMENTS[self.adjustment] if isinstance(self.adjustment, str) else self.adjustment

    def has_components(self, x_columns: int) -> bool:
        """Whether training starts from the principal components of an x that is this wide."""
        is_ours = type(self.network) is steps.PriorNetwork and bool(self.network.hidden)
        return is_ours and self.scaling != "none" and x_columns >= _MANY_FEATURES

    def penalties_for(self, features: int, is_validated: bool) -> tuple[steps.Penalty, ...]:
        """The candidate penalties of a network with this many inputs.

        The path penalty flattens a bump. But without it a network overfits a small training part,
        unless it ``is_validated`` on tests of its own.
        """
        if self.penalties is not None:
            return self.penalties
        if features > _FEW_FEATURES:
            return _DENSE, _SPARSE
        return (_DENSE._replace(path=0.0) if is_validated else _DENSE,)

    def mask_for(self, tests: Count) -> steps.Mask:
        """The mask for this many tests. It must not depend on their values."""
        if self.mask is not None:
            return self.mask
        if isinstance(tests, jax.Array):
            return Regions(cast(float, jnp.clip(tests / _MANY_TESTS, _LEAST_RED, 0.5)))
        return steps.Mask(red_end=min(max(tests / _MANY_TESTS, _LEAST_RED), 0.5))

    def replace(self, **changes: object) -> Self:
        """A copy with some settings changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    @classmethod
    def neurt_b(cls, **changes: object) -> Self:
        """The paper's NeurT-FDRb: the network sees x and aux; aux then adjusts it."""
        return cls(
            min_shift=0.0,
            recursion_steps=None,
            refits=0,
            network=paper.NETWORK,
            scaling="standard",
            adjustment="paper",
            optimizer=paper.OPTIMIZER,
            penalties=(steps.Penalty(decay=0.01, output=1e-4),),
            epochs=100,
            batch_size=None,
            max_steps=None,
            max_tests=None,
            validation_fraction=0.1,
            posterior="averaged",
            calibrate=False,
            learn_null=False,
            gate=False,
            tilt=False,
            ceiling=False,
            is_preset=True,
        ).replace(**changes)

    @classmethod
    def neurt_a(cls, **changes: object) -> Self:
        """The paper's NeurT-FDRa: the network sees x; aux then adjusts it."""
        return cls.neurt_b(network_sees_aux=False).replace(**changes)

    @classmethod
    def mbb_fdr(cls, **changes: object) -> Self:
        """The paper's MBB-FDR: the network sees x and aux; there is no adjustment."""
        return cls.neurt_b(adjustment="none").replace(**changes)

    @classmethod
    def bb_fdr(cls, **changes: object) -> Self:
        """BB-FDR (Tansey et al. 2018): the network sees x; aux is not used."""
        return cls.neurt_a(adjustment="none").replace(**changes)

    @classmethod
    def fdr_regression(cls, **changes: object) -> Self:
        """FDR regression (Scott et al. 2015): prior log odds linear in x and aux."""
        linear = steps.PriorNetwork(hidden=(), squares=False)
        penalties = (steps.Penalty(ridge=1.0), steps.Penalty(ridge=30.0))
        plain = cls(learn_null=False, gate=False, tilt=False, scaling="standard", is_preset=True)
        return plain.replace(network=linear, penalties=penalties, ceiling=False).replace(**changes)


def _as_number(name: str, value: Any) -> float | jax.Array:  # noqa: ANN401
    """A Python float, unless it is traced."""
    if not isinstance(value, numbers.Real) and getattr(value, "shape", None) != ():
        raise ValueError(
            f"{name} must be given single numbers; got {value!r}. To try several, vmap a function "
            "that builds the Config from one"
        )
    return value if is_traced(value) else float(value)


DEFAULT = Config()
