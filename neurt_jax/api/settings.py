"""What can be asked of a table: the keywords of `discover_table`, which the flags fill in."""

import numbers
import os
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from neurt_jax.analysis.frames import require_weights
from neurt_jax.analysis.inputs.zeros import checked_bound
from neurt_jax.analysis.presets import PRESETS
from neurt_jax.analysis.request import Request, make_request, needs_signs
from neurt_jax.api.sources import existing, listed
from neurt_jax.errors import InputError, listing, quote
from neurt_jax.options import option, options, setting
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.model import Model
from neurt_jax.steps.densities.null import Alternative
from neurt_jax.tables.io.table import plain_name
from neurt_jax.tables.schema.loci import read_width
from neurt_jax.tables.schema.user_choices import UserChoices

Names = str | Sequence[str]
Controls = str | os.PathLike[str] | Collection[str] | Collection[int]
_COLUMNS = ("z", "p", "t", "effect", "se", "groups", "families")
_TEXTS = (*_COLUMNS, "layout", "test", "encoding", "sheet", "preset")
_LISTS = ("covariates", "aux", "by", "key", "trust")


def _preset(name: str) -> Config:
    """By its method's name or the paper's, in any case and punctuation."""
    for method, title in PRESETS.items():
        if plain_name(name) in (plain_name(method), plain_name(title)):
            return getattr(Config, method)()
    raise InputError(f"{setting('preset')} must be one of {listing(PRESETS)}; got {quote(name)}")


def _as_argument(source: object) -> str:
    if isinstance(source, list | tuple):
        return f"[{', '.join(map(_as_argument, source))}]"
    return repr(os.fspath(source)) if isinstance(source, str | os.PathLike) else "frame"


def _as_ids(controls: object) -> tuple[str, ...]:
    is_list = isinstance(controls, Collection) and not hasattr(controls, "columns")
    ids = np.asarray([*controls] if is_list else [])  # type: ignore[misc]
    # 0 and 1 mark the rows, and name none.
    if ids.ndim != 1 or ids.dtype.kind not in "Uiu" or {*ids.tolist()} <= {0, 1}:
        raise InputError(
            f"{setting('controls')} takes a name, a file or a list of IDs; got a "
            f"{type(controls).__name__}. For the values themselves, call discover"
        )
    return tuple(map(str, ids))


class Settings(NamedTuple):
    """See ``discover_table``."""

    z: str | None = None
    p: str | None = None
    covariates: Names | None = None
    aux: Names | None = None
    alpha: float = 0.1
    rule: str = "auto"
    alternative: Alternative | None = None
    null: str | Sequence[float] | None = None
    seed: int = 0
    groups: str | None = None
    correction: str | None = None
    total_tests: int | None = None
    by: Names | None = None
    layout: str | None = None
    test: str | None = None
    effect: str | None = None
    se: str | None = None
    effects: bool = False
    min_effect: float = 0.0
    unsigned: bool = False
    preset: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    config: Config | None = None
    model: Model | None = None
    weights: bool = False
    controls: Controls | None = None
    families: str | os.PathLike[str] | None = None
    loci: int | str | None = None
    t: str | None = None
    df: str | float | None = None
    annotate: object = None
    key: Names | None = None
    borrow: bool = False
    trust: Names | None = None
    zeros_under: float | None = None

    def tidied(self) -> "Settings":
        """With lists of names as tuples. Values in the place of a name are refused."""
        changes = {}
        for keyword in (*_TEXTS, *_LISTS):
            value = getattr(self, keyword)
            if value is None or (keyword == "families" and isinstance(value, os.PathLike)):
                continue
            several = keyword in _LISTS and isinstance(value, Iterable) and type(value) is not dict
            names = (*value,) if several and not isinstance(value, str) else (value,)
            if not all(isinstance(name, str) for name in names) or hasattr(value, "columns"):
                raise InputError(
                    f"{setting(keyword)} takes {'names' if keyword in _LISTS else 'a name'}, as "
                    f"text; got a {type(value).__name__}. For the values themselves, call discover"
                )
            if keyword in _LISTS:
                changes[keyword] = tuple(map(str, names))
        if changes.get("by") == ():
            raise InputError(f"{setting('by')} names no column")
        if not isinstance(self.df, str | numbers.Real | None) or isinstance(self.df, bool):
            raise InputError(f"{setting('df')} takes a column's name, or one number")
        if not isinstance(self.controls, str | os.PathLike | None):
            changes["controls"] = _as_ids(self.controls)
        if (
            changes.get("key")
            and self.annotate is None
            and not (self.borrow or self.controls is not None)
        ):
            raise InputError(
                f"{option('key')} says how to join a file; give one with {option('annotate')}"
            )
        if self.loci is not None:
            if self.families is not None:
                raise InputError(f"give only one of {option('families')} and {option('loci')}")
            read_width(self.loci)
        return self._replace(**changes)  # type: ignore[arg-type]

    def side_files(self) -> list[Path]:
        """All that may be read beside the table."""
        given = listed([] if self.annotate is None else self.annotate)
        named = self.controls, self.families
        return [path for path in given if isinstance(path, Path)] + [
            *filter(None, map(existing, named))
        ]

    def request(self) -> Request:
        """The settings of the analysis, checked."""
        if self.preset is not None and self.config is not None:
            raise InputError(f"give only one of {option('preset')} and {option('config')}")
        split = isinstance(self.null, str) and "," in self.null
        request = make_request(
            self.alpha,
            self.rule,
            self.alternative,
            tuple(str(self.null).split(",")) if split else self.null,
            self.seed,
            self.config if self.preset is None else _preset(self.preset),
            self.model,
            self.correction,
            self.total_tests,
            self.min_effect,
            unsigned=self.unsigned,
            trust=self.trust,
        )
        if self.effects and request.config.unsigned and not request.model:
            raise InputError(
                f"{options(effects=True)} needs the sign, which {options(unsigned=True)} leaves "
                "out; give only one"
            )
        if self.weights and not request.total_tests:
            require_weights(request.rule)
        return request

    def choices(self, request: Request) -> UserChoices:
        """What bears on how the table is read. A config or a model may state the side."""
        side = request.config.alternative
        return UserChoices(
            *(self.z, self.p, self.effect, self.se, self.t, self.df),
            alternative=self.alternative if side == "two-sided" else side,
            seed=request.seed,
            total_tests=request.total_tests,
            zeros_under=checked_bound(self.zeros_under),
            effects=self.effects or bool(request.min_effect),
            signed=needs_signs(request),
            decides_by_sign=request.rule != "weighted" and not request.total_tests,
        )

    def call(self, tables: Sequence[object]) -> str:
        """The Python that repeats the run."""
        arguments = [_as_argument(tables if len(tables) > 1 else tables[0])]
        for keyword, value in self._asdict().items():
            if isinstance(value, Config | Model) or (
                keyword == "controls" and type(value) is tuple
            ):
                arguments.append(f"{keyword}={keyword}")
            elif isinstance(value, os.PathLike) or (keyword == "annotate" and value is not None):
                arguments.append(f"{keyword}={_as_argument(value)}")
            elif repr(value) != repr(self._field_defaults[keyword]):
                arguments.append(f"{keyword}={value!r}")
        return f"nj.discover_table({', '.join(arguments)})"
