"""What a step's arguments must be, and what happens if they are not.

A wrong shape, type or setting is an error, and so is a value that is out of range. A traced value
cannot raise one, so there it counts as NaN. A NaN gives NaN: in its own row where a step treats
each test by itself, and throughout where it pools them.
"""

import contextlib
import contextvars
import dataclasses
import functools
import inspect
import math
import numbers
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, ParamSpec, TypeVar, get_args

import chex
import jax
import jax.numpy as jnp
import numpy as np

from neurt_jax.steps.common.arrays import Values, by_row
from neurt_jax.steps.common.hardware import full_precision
from neurt_jax.steps.common.tracing import require_static

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_LARGEST = float(np.finfo(np.float32).max)
_ROUNDING = 1e-5  # A probability may be this far outside [0, 1].
_SUM_ROUNDING = 1e-2  # Masses that were typed, or held in 16 bits, sum to 1 only roughly.
_JUDGES_VALUES = contextvars.ContextVar("judges_values", default=True)


class ShapeError(ValueError, AssertionError):
    """It can be caught as NumPy's errors are, or as chex's."""


@dataclasses.dataclass(frozen=True)
class Reals:
    """An array. Integers become floats, and 16-bit floats become float32."""

    shape: str = ""
    """Its axes, as in "n 2". Axes of one name are of one length. A last "c?" may be absent. A first
    "..." stands for the tests' axes, of which an argument may lack the leading ones."""

    kinds = "fiub"
    meaning = "real numbers"
    low = -math.inf
    high = math.inf

    def holds(self, values: Values) -> Values:
        """Which values are in range. NaN is not."""
        return (values >= self.low) & (values <= self.high)


class Finite(Reals):
    """Covariates and coefficients."""

    meaning = "finite numbers"
    low = -_LARGEST
    high = _LARGEST


class Weights(Finite):
    """A weight of 0 is allowed."""

    meaning = "finite numbers, none negative"
    low = 0.0


class Positive(Finite):
    """Standard errors and scales."""

    meaning = "finite, positive numbers"

    def holds(self, values: Values) -> Values:
        return (values > 0) & super().holds(values)


class Degrees(Positive):
    """Of freedom, which may be infinite."""

    meaning = "positive numbers"
    high = math.inf


class Probabilities(Reals):
    """Booleans are decisions, which were given by mistake."""

    kinds = "fiu"
    meaning = "probabilities, from 0 to 1"
    low = -_ROUNDING
    high = 1 + _ROUNDING


class LogProbabilities(Reals):
    """Of p-values."""

    meaning = "logs of probabilities, none positive"
    high = _ROUNDING


class Masses(Probabilities):
    """A discrete distribution."""

    meaning = "probabilities that sum to 1"

    def holds(self, values: Values) -> Values:
        return super().holds(values) & ~(abs(values.sum() - 1) > _SUM_ROUNDING)


class Integers(Reals):
    """Labels and positions."""

    kinds = "iu"
    meaning = "integers"


class Folds(Integers):
    """Folds count from 0."""

    meaning = "integers, none negative"
    low = 0


class Booleans(Reals):
    """Integers would be taken for positions, or be inverted bit by bit."""

    kinds = "b"
    meaning = "booleans"


Contract = Any
"""One of those; a tuple of them, for the fields of a named tuple; a ``Literal``; or, for a static
whole number, the least that it may be."""


@contextlib.contextmanager
def values_trusted() -> Iterator[None]:
    """For a whole fit, which has a status for bad input. Checking again adds 14% to its kernels."""
    token = _JUDGES_VALUES.set(False)
    try:
        yield
    finally:
        _JUDGES_VALUES.reset(token)


def checked(
    *, pools: bool, **contracts: Contract
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """Hold a step's arguments to their contracts, and run it in full precision.

    None, and rows outside ``where``, are exempt.
    """

    def decorate(step: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        signature = inspect.signature(step)

        @functools.wraps(step)
        def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
            given = signature.bind(*args, **kwargs).arguments
            check = _Check(step.__name__.lstrip("_"), given.get("xp", jnp), pools)
            for name, contract in contracts.items():
                if name in given:
                    given[name] = check.argument(name, given[name], contract)
            with full_precision():
                return check.result(step(**given))  # type: ignore[call-arg]

        return call

    if "where" in contracts:  # It says which rows of the others count.
        contracts = {"where": contracts["where"]} | contracts
    return decorate


class _Check:
    """Of one call."""

    def __init__(self, step: str, xp: ModuleType, pools: bool) -> None:
        self._step = step
        self._xp = xp
        self._pools = pools
        self._lengths: dict[str, int] = {}
        self._test_axes: tuple[int, ...] = ()
        self._where: Values = None
        self._is_valid: Values = None

    def argument(self, name: str, value: Values, contract: Contract) -> Values:
        if value is None:
            return None
        if isinstance(contract, Reals):
            return self._array(name, value, contract)
        if isinstance(contract, tuple):
            fields = zip(value._fields, value, contract, strict=True)
            return value._make(self.argument(f"{name}.{f}", v, own) for f, v, own in fields)
        require_static(**{name: value})
        if isinstance(contract, int):
            is_good = isinstance(value, numbers.Integral) and int(value) >= contract
            wanted = f"at least {contract}, and whole"
        else:
            is_good = value in get_args(contract)
            wanted = f"one of {get_args(contract)}"
        if not is_good:
            raise ValueError(f"{name} must be {wanted}; got {value!r}")
        return value

    def result(self, result: _Result) -> _Result:
        def spoilt(leaf: Values) -> Values:
            is_float = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
            return self._xp.where(self._is_valid, leaf, np.nan) if is_float else leaf

        return result if self._is_valid is None else jax.tree.map(spoilt, result)

    def _array(self, name: str, value: Values, contract: Reals) -> Values:
        wanted = f"in {self._step}, {name} must hold {contract.meaning}"
        is_number = isinstance(value, numbers.Real)
        # Whatever is not in JAX yet is judged by NumPy, and so has a value even under jit.
        is_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
        array = jnp.asarray(value) if is_jax else np.asarray(value)
        kind = "f" if jnp.issubdtype(array.dtype, jnp.floating) else array.dtype.kind
        if kind not in contract.kinds:
            raise TypeError(f"{wanted}; got {array.dtype}")
        self._require_shape(name, array, contract.shape.split())
        is_real = "f" in contract.kinds
        if is_real and (kind != "f" or array.dtype.itemsize < 4):
            array = array.astype(np.float32 if is_jax or kind == "f" else float)
        if name == "where":
            self._where = array
        is_open = contract.high == -contract.low == math.inf
        may_be_bad = kind != "b" and (not is_open or (kind == "f" and self._pools))
        if may_be_bad and _JUDGES_VALUES.get():
            array = self._in_range(array, contract, wanted)
        if is_number and is_real:  # It takes the precision of what it meets.
            return float(value)
        # Row by row, NumPy's arrays serve as they are, and keep their float64.
        return self._xp.asarray(array) if self._pools else array

    def _require_shape(self, name: str, array: Values, axes: list[str]) -> None:
        if axes and axes[-1].endswith("?"):
            axes = [*axes[:-1], axes[-1][:-1]] if array.ndim >= len(axes) else axes[:-1]
        leading: tuple[int, ...] = ()
        if axes[:1] == ["..."]:
            axes = axes[1:]
            own = array.shape[: max(array.ndim - len(axes), 0)]
            self._test_axes = own[: max(len(own) - len(self._test_axes), 0)] + self._test_axes
            leading = self._test_axes[len(self._test_axes) - len(own) :]
        failure = {"custom_message": f"in {self._step}, {name}", "exception_type": ShapeError}
        chex.assert_rank(array, len(leading) + len(axes), **failure)
        lengths = [
            int(axis) if axis.isdigit() else self._lengths.setdefault(axis, length)
            for axis, length in zip(axes, array.shape[len(leading) :], strict=True)
        ]
        chex.assert_shape(array, (*leading, *lengths), **failure)

    def _in_range(self, array: Values, contract: Reals, wanted: str) -> Values:
        holds = contract.holds(array)
        if self._where is not None and contract.shape.startswith("n"):
            holds = holds | ~by_row(self._where, array)
        if isinstance(holds, jax.core.Tracer):
            if not self._pools:
                return jnp.where(holds, array, np.nan)
        elif holds.all():
            return array
        elif (outside := ~holds & (array == array)).any():
            raise ValueError(f"{wanted}; got {array[outside][0]}")
        if self._pools:
            self._is_valid = holds.all() if self._is_valid is None else self._is_valid & holds.all()
        return array
