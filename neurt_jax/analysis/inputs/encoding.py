"""Table columns as a numeric matrix, by rules that are learnt once and kept in the model."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from neurt_jax.analysis.inputs.arrays import (
    Entry,
    array_shape,
    check_shapes,
    entries,
    require_complete,
    require_shape,
)
from neurt_jax.analysis.inputs.cells import is_opaque, parse_numbers, require_numbers, tidy
from neurt_jax.analysis.inputs.dates import date_format, parse_dates
from neurt_jax.errors import InputError, bad_rows, listing, quote
from neurt_jax.options import setting
from neurt_jax.procedures.config import DEFAULT, Config
from neurt_jax.procedures.model import Model
from neurt_jax.procedures.sample import Structure

MAX_LEVELS = 500
MAX_FEATURES = 20_000
MAX_AUX_FEATURES = 200
MAX_VALUES = 1_000_000_000
_ID_SHARE = 0.5  # Text with more distinct values than this share of the rows is an identifier,
_ID_LEVELS = 20  # unless there are no more than this many.
_NUMERIC_SHARE = 0.9  # A column with this share of numbers is numeric, and its text a mistake,
_FEW_NUMBERS = 50  # unless its numbers are a few whole ones: chromosomes 1 to 22, X and Y.
_FAR = 1e3  # Values this many spreads from zero, such as time stamps, are centred.
_WIDEST = 1e9  # A spread over this, or under its inverse, becomes the unit.
_LARGEST = 1e30  # Differences between values must fit float32.
_MOST_TIED = 0.01  # Beyond this share, values that float32 cannot hold are more than outliers.


class Column(NamedTuple):
    """How one covariate is encoded."""

    name: str
    levels: tuple[str, ...] | None = None
    """The categories, each of which gets an indicator; None for a numeric column."""
    centre: float = 0.0
    """The median, which stands in for missing values."""
    low: float = 0.0
    high: float = 0.0
    """With ``low``, the finite range, which stands in for infinite values."""
    flags_missing: bool = False
    """Whether an indicator of missing values follows."""
    offset: float = 0.0
    unit: float = 1.0
    """The feature is (value - offset) / unit: the value itself, unless float32 would blur it."""
    array: str | None = None
    """If it is one entry of a covariate that has an array for each test, that covariate's name."""
    shape: tuple[int, ...] = ()
    integer_type: str | None = None
    """With ``shape``, what each of those arrays is."""
    date_format: str | None = None
    """If it holds dates, how they are written. Its values are then days since 1970."""
    shared_noise: tuple[float, ...] | None = None
    """If it is another test's statistic, the ``SharedNoise`` that was taken out of it."""
    sets: tuple[str, ...] = ()
    log_enrichment: tuple[float, ...] = ()
    """If it is the score of some ``sets``, what was learnt of each."""
    source: tuple[str, ...] | None = None
    """The stem of the file that it was joined from, and its name there. Empty for a table's own
    column, and None if that is not known."""

    @property
    def owner(self) -> str:
        """The covariate that it was made from."""
        return self.array or self.name

    @property
    def stand_in(self) -> np.float32:
        """The feature of a missing value."""
        return _in_float32(np.array([self.centre]), self)[0][0]

    @property
    def features(self) -> list[str]:
        """Names of the matrix columns."""
        names = [self.name] if self.levels is None else [f"{self.name}={v}" for v in self.levels]
        return names + [f"{self.name} is missing"] * self.flags_missing


class Encoding(NamedTuple):
    """The covariates of a model."""

    x: tuple[Column, ...]
    aux: tuple[Column, ...]

    def with_sources(self, sources: Mapping[str, tuple[str, ...]]) -> "Encoding":
        """A copy that knows where its columns came from."""
        return Encoding._make(
            tuple(rule._replace(source=sources.get(rule.owner)) for rule in part) for part in self
        )

    def with_column(self, name: str, **changes: Any) -> "Encoding":  # noqa: ANN401
        """A copy, with some fields of one column changed."""
        return Encoding._make(
            tuple(rule._replace(**changes) if rule.name == name else rule for rule in part)
            for part in self
        )


class Covariates(NamedTuple):
    """The features of the tested rows: those of x, then those of aux."""

    matrix: np.ndarray
    encoding: Encoding

    @property
    def x(self) -> np.ndarray:
        """The features made from x."""
        return self.matrix[:, : sum(len(rule.features) for rule in self.encoding.x)]

    @property
    def aux(self) -> np.ndarray:
        """The features made from aux."""
        return self.matrix[:, self.x.shape[1] :]

    @property
    def names(self) -> list[str]:
        """The name of each feature."""
        return [name for part in self.encoding for rule in part for name in rule.features]

    @property
    def owners(self) -> list[str]:
        """The covariate that each feature was made from."""
        return [rule.owner for part in self.encoding for rule in part for _ in rule.features]

    @property
    def structure(self) -> Structure:
        """Of one test's x. Several covariates lie side by side."""
        rules = self.encoding.x
        if rules and rules[0].array and len({rule.owner for rule in rules}) == 1:
            return Structure(rules[0].shape, rules[0].integer_type)
        return Structure(self.x.shape[1:])

    def tags(self) -> np.ndarray:
        """Positions of the features that are 0 or 1, leaving out flags of missing values."""
        low, high = self.matrix == 0, self.matrix == 1
        rules = (rule for part in self.encoding for rule in part)
        is_tag = [name != f"{rule.name} is missing" for rule in rules for name in rule.features]
        return np.flatnonzero(
            (low | high).all(0) & low.any(0) & high.any(0) & np.array(is_tag, bool)
        )


def _learn_column(column: pl.Series, tested: np.ndarray, decimal: str | None) -> Column:
    """Decide from the tested rows whether a column is numeric or categorical."""
    if is_opaque(column):
        raise InputError(f"column {quote(column.name)} has type {column.dtype}: not a covariate")
    values, is_text = parse_numbers(column, decimal)
    may_be_dates = column.dtype.is_temporal() or (is_text & tested).any()
    if form := date_format(column.filter(tested)) if may_be_dates else None:
        values, is_text = parse_dates(column, form)
    values, is_text = values[tested], is_text & tested
    numbers = values[~np.isnan(values)]
    if is_text.any() and not form:
        refuse_stray_text(column, numbers, is_text)
        return _categorical(_labels(column, tested))
    finite = numbers[np.isfinite(numbers)]
    quartiles = np.quantile(finite, [0, 0.25, 0.5, 0.75, 1]).tolist() if finite.size else [0] * 5
    low, lower, centre, upper, high = quartiles
    rule = Column(
        column.name, None, centre, low, high, len(numbers) < len(values), date_format=form
    )
    if high == low:
        return rule
    # The range will not do: one outlier would then squeeze the other values into a tie.
    spread = upper / 2 - lower / 2 or float(np.median(abs(finite[finite != centre] - centre)))
    if abs(centre) > _FAR * spread:
        return rule._replace(offset=centre, unit=spread)
    return rule if 1 / _WIDEST < spread < _WIDEST else rule._replace(unit=spread)


def refuse_stray_text(column: pl.Series, numbers: np.ndarray, is_text: np.ndarray) -> None:
    """A few cells of text among these ``numbers`` are mistakes, and make no categories."""
    codes = np.array_equal(numbers, numbers.round()) and len(np.unique(numbers)) <= _FEW_NUMBERS
    if not codes and len(numbers) >= _NUMERIC_SHARE * (len(numbers) + is_text.sum()):
        raise bad_rows(column.name, "mostly holds numbers, but has text", is_text, column)


def _labels(column: pl.Series, tested: np.ndarray) -> pl.Series:
    """An accent may be one character or two, and is the same label either way."""
    return tidy(column).filter(tested).str.normalize("NFKC")


def _categorical(text: pl.Series) -> Column:
    levels = text.drop_nulls().unique()
    if len(levels) > min(MAX_LEVELS, max(_ID_LEVELS, _ID_SHARE * len(text))):
        raise InputError(
            f"column {quote(text.name)} has {len(levels):,} different text values, such as "
            f"{quote(text.drop_nulls()[0])}, in {len(text):,} tests: it looks like an identifier. "
            f"Leave it out, or group it into fewer categories (at most {MAX_LEVELS})"
        )
    return Column(text.name, tuple(levels.sort()), flags_missing=text.has_nulls())


def _check_size(encoding: Encoding, tests: int) -> None:
    """Refuse, before anything is allocated, a matrix that is out of all proportion."""
    x, aux = (sum(len(column.features) for column in part) for part in encoding)
    if aux > MAX_AUX_FEATURES:
        raise InputError(
            f"{setting('aux')} makes {aux:,} features and the limit is {MAX_AUX_FEATURES}; "
            "pass most of them as covariates"
        )
    require_room(x + aux, tests)


def require_room(features: int, tests: int) -> None:
    """Refuse so many features for so many tests, if that is beyond the limits."""
    if features > MAX_FEATURES or features * tests > MAX_VALUES:
        raise InputError(
            f"the covariates make {features:,} features for {tests:,} tests; the limits are "
            f"{MAX_FEATURES:,} features and {MAX_VALUES:,} values. Use fewer covariates"
        )


def learn_covariates(
    x: Sequence[pl.Series],
    aux: Sequence[pl.Series],
    tested: np.ndarray,
    decimal: str | None,
    config: Config = DEFAULT,
) -> tuple[Covariates, list[str]]:
    """Learn an encoding from the tested rows, and apply it. Also gives any warnings."""
    check_shapes(x, aux, config)
    as_is = config.scaling == "none"
    if as_is:
        require_complete(x, tested, decimal)

    def learn(entry: Entry, keeps_units: bool) -> Column:
        rule = _learn_column(entry.column, tested, decimal)
        rule = rule._replace(offset=0.0, unit=1.0) if keeps_units else rule
        return _of_entry(rule, entry)

    x_entries, aux_entries = _entries(x), _entries(aux)
    encoding = Encoding(
        tuple(learn(entry, as_is) for entry in x_entries),
        tuple(learn(entry, False) for entry in aux_entries),
    )
    return _encode(encoding, [entry.column for entry in x_entries + aux_entries], tested, decimal)


def _entries(columns: Sequence[pl.Series]) -> list[Entry]:
    """The arrays' entries are counted first, as a column for each could exhaust the memory."""
    if (count := sum(math.prod(array_shape(column)[1:]) for column in columns)) > MAX_FEATURES:
        raise InputError(
            f"the covariates make {count:,} features, and the limit is {MAX_FEATURES:,}. Use fewer"
        )
    return [entry for column in columns for entry in entries(column)]


def _of_entry(rule: Column, entry: Entry) -> Column:
    return rule._replace(array=entry.array, shape=entry.shape, integer_type=entry.integer_type)


def encode_for_model(
    model: Model,
    x: Sequence[pl.Series],
    aux: Sequence[pl.Series],
    tested: np.ndarray,
    decimal: str | None,
) -> tuple[Covariates, list[str]]:
    """Apply a model's encoding to the columns of the same names.

    A model from ``fit`` knows no names, and takes numeric columns in order.
    """
    parts = _entries(x), _entries(aux)
    by_name = {entry.column.name: entry.column for part in parts for entry in part}
    if model.encoding is None:
        if (counts := tuple(map(len, parts))) != (model.x_columns, model.aux_columns):
            raise InputError(
                f"the model needs {model.x_columns} covariates and {model.aux_columns} auxiliary "
                f"features, in the order it was fitted to; got {counts[0]} and {counts[1]}"
            )
        if model.structure is not None and len(x) == 1:
            require_shape(x[0], model.structure.shape)
        columns = [entry.column for part in parts for entry in part]
        for column in columns:
            if (bad := tested & ~np.isfinite(require_numbers(column, decimal))).any():
                raise bad_rows(column.name, "must be finite for this model", bad, column)
        # This model has learnt the values in their own units.
        rules = (tuple(_of_entry(Column(e.column.name), e) for e in part) for part in parts)
        return _encode(Encoding(*rules), columns, tested, decimal)
    needed = [rule for part in model.encoding for rule in part]
    shapes = {rule.array: rule.shape for rule in needed if rule.array}
    for column in (*x, *aux):
        if column.name in shapes:
            require_shape(column, shapes[column.name])
    if absent := dict.fromkeys(rule.owner for rule in needed if rule.name not in by_name):
        raise InputError(f"the model needs the covariates {listing(absent)}, which are not here")
    if model.structure is not None:
        used = {rule.owner for rule in model.encoding.x}
        require_complete([c for c in (*x, *aux) if c.name in used], tested, decimal)
    return _encode(model.encoding, [by_name[rule.name] for rule in needed], tested, decimal)


def encode_rows(
    encoding: Encoding, columns: Sequence[pl.Series], rows: np.ndarray, decimal: str | None
) -> np.ndarray:
    """The features of other rows than the tested ones, from the same columns."""
    plain = [entry.column for entry in _entries(columns)]
    rules = encoding.x + encoding.aux
    # A saved model may take fewer columns than it is given, and in another order.
    if [rule.name for rule in rules] != [column.name for column in plain]:
        by_name = {column.name: column for column in plain}
        plain = [by_name[rule.name] for rule in rules]
    return _encode(encoding, plain, rows, decimal)[0].matrix


def _in_float32(values: np.ndarray, rule: Column) -> tuple[np.ndarray, int]:
    """The feature, and how many of its values were too large or too small to be held."""
    with np.errstate(over="ignore", under="ignore"):
        scaled = np.clip((values - rule.offset) / rule.unit, -_LARGEST, _LARGEST)
        feature = scaled.astype(np.float32)
    size = np.abs(feature)
    lost = (size == _LARGEST) | ((size < np.finfo(np.float32).tiny) & (scaled != 0))
    return feature, int(lost.sum()) if rule.high > rule.low else 0


def _encode(
    encoding: Encoding, columns: Sequence[pl.Series], tested: np.ndarray, decimal: str | None
) -> tuple[Covariates, list[str]]:
    """Also warns of values that the encoding cannot tell apart."""
    _check_size(encoding, int(tested.sum()))
    rules = encoding.x + encoding.aux
    matrix = np.zeros((tested.sum(), sum(len(rule.features) for rule in rules)), np.float32)
    warnings, start = [], 0
    for rule, column in zip(rules, columns, strict=True):
        if rule.levels is None:
            form = rule.date_format
            values, is_text = parse_dates(column, form) if form else parse_numbers(column, decimal)
            if (is_text := is_text & tested).any():
                wanted = f"dates, written as {form}" if form else "numbers"
                raise bad_rows(column.name, f"should hold {wanted}, but has text", is_text, column)
            missing = np.isnan(values := values[tested])
            values = np.nan_to_num(values, nan=rule.centre, neginf=rule.low, posinf=rule.high)
            matrix[:, start], tied = _in_float32(values, rule)
            if tied > _MOST_TIED * len(values):
                warnings.append(
                    f"covariate {quote(rule.name)} spans too many orders of magnitude, so "
                    f"{tied:,} of its values count as ties; give its logarithm instead"
                )
        else:
            text = _labels(column, tested)
            level = text.cast(pl.Enum(rule.levels), strict=False).to_physical()
            missing, known = text.is_null().to_numpy(), level.is_not_null().to_numpy()
            matrix[known, start + level.drop_nulls().to_numpy().astype(int)] = 1
            if unseen := int((~known & ~missing).sum()):
                warnings.append(
                    f"covariate {quote(rule.name)} has categories that the model never saw, in "
                    f"{unseen:,} tests; they count as none of its categories"
                )
        start += len(rule.features)
        if rule.flags_missing:
            matrix[:, start - 1] = missing
    return Covariates(matrix, encoding), warnings
