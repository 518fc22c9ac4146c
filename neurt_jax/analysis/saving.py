"""Models on disk: a zip of JSON and .npy arrays, with no pickle. See docs/model-format.md."""

import json
import os
import zipfile
import zlib
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util
from flax.errors import FlaxError

from neurt_jax import steps
from neurt_jax.analysis.inputs.encoding import Column, Encoding
from neurt_jax.errors import InputError, quote
from neurt_jax.files import replacing
from neurt_jax.procedures.config import Config
from neurt_jax.procedures.model import Calibration, Model, Sizing
from neurt_jax.procedures.paper import OPTIMIZER as PAPER_OPTIMIZER
from neurt_jax.procedures.sample import Structure
from neurt_jax.runtime.config_description import NETWORKS, describe_config, has_custom_adjustment
from neurt_jax.runtime.entry_points import predict
from neurt_jax.steps.densities.bias import Bias
from neurt_jax.steps.densities.controls import Slopes
from neurt_jax.steps.densities.tails import KNOTS
from neurt_jax.steps.prior.from_nnx import Network, as_linen
from neurt_jax.steps.prior.scaling import Scaler
from neurt_jax.steps.selection.tail_regression import TailRegression
from neurt_jax.steps.selection.threshold_weights import ThresholdWeights
from neurt_jax.version import __version__

FORMAT = "neurt_jax.model"
VERSION = 9
_HEADER = "model.json"
_MAX_BYTES = 2**30
_LIMITS = {"grid_points": 200_001, "folds": 1000, "shifts": 20_000, "null shifts": 1000}
_LIMITS |= {"x_columns": 10**6, "aux_columns": 10**4, "knots": 100}
_PARTS = ("null", "mixture", "scaler", "regression", "null_shifts", "sizing")
# What older models were fitted without.
_BEFORE_VERSION_2 = {"learn_null": False, "gate": False, "tilt": False}
_BEFORE_VERSION_9 = {"ceiling": False}
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError)


def save(path: str | os.PathLike[str], model: Model) -> None:
    """Write a model to a file, whole or not at all. The file holds no code.

    Args:
        path: The file, used exactly as given.
        model: A fit's or a result's ``model``.

    Examples:
        >>> import tempfile, neurt_jax as nj
        >>> z, x, aux, *_ = nj.studies.replicate(jax.random.key(0), "linear_ws", 0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     nj.save(f"{folder}/model", nj.fit(jax.random.key(1), z, x, aux).model)
        ...     nj.load(f"{folder}/model").x_columns
        100
    """
    if not isinstance(model, Model):
        raise InputError(f"save takes a model, such as fit.model; got a {type(model).__name__}")
    if jnp.ndim(model.status):
        raise InputError("this is a batch of models from vmap; pick one with jax.tree.map")
    _check_limits(model)
    tree = {
        name: getattr(model, name)
        for name in ("params", "coefficients", "overlap", "status", "tilt", "ceiling")
    }
    if has_custom_adjustment(model.config):
        leaves = jax.tree.leaves(model.adjustments)
        tree |= {"coefficients": None, "adjustment": {str(i): a for i, a in enumerate(leaves)}}
        model = model.replace(regression=None)
    tree |= {name: part._asdict() for name in _PARTS if (part := getattr(model, name))}
    tree |= _saved_weighting(model.weighting)
    if (calibration := model.calibration) is not None:
        tree["calibration"] = {
            name: _as_dicts(getattr(calibration, name)) for name in ("null", "columns", "bulk")
        }
    arrays = {k: v for k, v in traverse_util.flatten_dict(tree).items() if v is not None}
    settings = describe_config(model.config)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        # Outside "config", so that every reader of this version can open the file.
        "is_preset": settings.pop("is_preset"),
        "config": settings,
        "x_columns": model.x_columns,
        "aux_columns": model.aux_columns,
        "structure": model.structure and model.structure._asdict(),
        "encoding": model.encoding and [[c._asdict() for c in part] for part in model.encoding],
        "controls": calibration and calibration.marked_by,
        "arrays": [*arrays],
    }
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        text = json.dumps(header, indent=1, default=lambda number: number.item())
        archive.writestr(zipfile.ZipInfo(_HEADER), text)
        for number, array in enumerate(arrays.values()):
            with archive.open(f"{number}.npy", "w") as member:
                np.save(member, np.asarray(array), allow_pickle=False)


def _as_dicts(part: Any) -> Any:  # noqa: ANN401
    return (
        {k: _as_dicts(v) for k, v in part._asdict().items()} if hasattr(part, "_fields") else part
    )


def _check_limits(model: Model) -> None:
    """Refuse settings that would take memory out of all proportion to a file's size."""
    knots = model.scaler.knots
    sizes = {name: getattr(model.config, name) for name in ("grid_points", "folds", "shifts")}
    sizes |= {"x_columns": model.x_columns, "aux_columns": model.aux_columns}
    sizes |= {"knots": 0 if knots is None else len(knots), "null shifts": 0}
    sizes["shifts"] = max(sizes["shifts"], model.mixture.shifts.size)
    if model.null_shifts is not None:
        sizes["null shifts"] = model.null_shifts.shifts.size
    for name, size in sizes.items():
        if size > _LIMITS[name]:
            raise InputError(
                f"the model's {name} is {size:,}, and a file's limit is {_LIMITS[name]:,}"
            )


def load(
    path: str | os.PathLike[str],
    *,
    network: "Network | None" = None,
    adjustment: steps.Adjustment | None = None,
) -> Model:
    """Read a model that this or any earlier release saved.

    Args:
        path: The file.
        network: For a model fitted with a flax module of your own, that module again.
        adjustment: Likewise, for an adjustment of your own.

    Returns:
        The model, for ``predict`` or ``discover(..., model=model)``.

    Raises:
        InputError: The file is damaged, foreign, newer, or beyond the limits.

    Examples:
        >>> try:
        ...     load("absent.neurt")
        ... except InputError as error:
        ...     print(str(error)[:24])
        cannot read absent.neurt
    """
    network = None if network is None else as_linen(network)
    try:
        with zipfile.ZipFile(path) as archive:
            header = _read_header(archive, path)
            arrays = {
                tuple(name): jnp.asarray(np.load(archive.open(f"{i}.npy"), allow_pickle=False))
                for i, name in enumerate(header["arrays"])
            }
        model = _build(header, traverse_util.unflatten_dict(arrays), network, adjustment)
        _check_limits(model)
        # Tracing costs little, and finds arrays that do not fit together.
        inputs = (np.zeros((1, width)) for width in (model.x_columns, model.aux_columns))
        jax.eval_shape(predict, model.replace(calibration=None), np.zeros(1), *inputs)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except (*_DAMAGE, AttributeError, RuntimeError, MemoryError, FlaxError) as error:
        other = ", or was fitted with another network" if network else ""
        raise InputError(
            f"{path} is not a neurt_jax model, or is truncated or damaged{other} ({quote(error)})"
        ) from error
    return model


def _read_header(archive: zipfile.ZipFile, path: object) -> dict[str, Any]:
    if sum(member.file_size for member in archive.infolist()) > _MAX_BYTES:
        raise InputError(f"{path} is not a neurt_jax model: it unpacks to over 1 GiB")
    header = json.loads(archive.read(_HEADER)) if _HEADER in archive.namelist() else {}
    if header.get("format") != FORMAT:
        raise InputError(f"{path} is not a neurt_jax model")
    if header["version"] > VERSION:
        raise InputError(
            f"{path} has format version {header['version']}, newer than the {VERSION} that this "
            "release reads; upgrade neurt_jax"
        )
    if damaged := archive.testzip():
        raise zipfile.BadZipFile(f"{damaged} fails its checksum")
    return header


def _tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(v) if isinstance(v, list) else v for name, v in fields.items()}


def _looks_like_a_preset(config: Config) -> bool:
    """For files that do not say."""
    regression = Config.fdr_regression()
    linear = (config.network, config.penalties) == (regression.network, regression.penalties)
    return linear or config.optimizer is PAPER_OPTIMIZER


def _calibration(tree: dict[str, Any], marked_by: str | None, model: Model) -> Calibration:
    parts, columns = tree["null"], np.asarray(tree["columns"])
    kinds = {"scaler": Scaler, "centre": Slopes, "log_spread": Slopes, "bias": Bias}
    typed = {name: kind(**parts[name]) for name, kind in kinds.items() if name in parts}
    null = steps.ControlNull(**{"bias": None} | parts | typed)
    jax.eval_shape(steps.calibrate, null, np.zeros(1), np.zeros((1, len(columns))), np.ones(1))
    is_known = np.isin(columns, np.arange(model.x_columns + model.aux_columns)).all()
    if null.tails.shape != (2, KNOTS) or columns.dtype.kind != "i" or not is_known:
        raise ValueError("its calibration does not fit the rest")
    bulk = np.asarray(tree["bulk"]).reshape(2) if "bulk" in tree else None
    return Calibration(jax.device_get(null), columns, bulk, marked_by and str(marked_by))


def _saved_weighting(weighting: TailRegression | ThresholdWeights | None) -> dict[str, Any]:
    if not isinstance(weighting, ThresholdWeights):
        return {"weights": weighting and weighting._asdict()}
    return {
        "weighting": {"cut": weighting.threshold, "power": weighting.exponent},
        "tail_regression": weighting.regression and weighting.regression._asdict(),
    }


def _weighting(tree: dict[str, Any]) -> TailRegression | ThresholdWeights | None:
    if "weighting" not in tree:
        return TailRegression(**tree["weights"]) if "weights" in tree else None
    regression = TailRegression(**tree["tail_regression"]) if "tail_regression" in tree else None
    return ThresholdWeights(tree["weighting"]["cut"], tree["weighting"]["power"], regression)


def _build(
    header: dict[str, Any],
    tree: dict[str, Any],
    network: nn.Module | None,
    adjustment: steps.Adjustment | None,
) -> Model:
    absent = _BEFORE_VERSION_9 | (_BEFORE_VERSION_2 if header["version"] == 1 else {})
    settings = absent | header["config"]
    saved = settings["network"]
    if network is None and saved["custom"]:
        raise InputError(
            f"the model uses a network of its author's own, {quote(saved['class'])}, and files "
            "hold no code; pass that module again, as in load(path, network=...)"
        )
    if isinstance(settings["adjustment"], dict):
        if adjustment is None:
            raise InputError(
                "the model uses an adjustment of its author's own, "
                f"{quote(settings['adjustment']['class'])}, and files hold no code; pass it "
                "again, as in load(path, adjustment=...)"
            )
        settings["adjustment"] = adjustment
    config = Config(
        **settings
        | {
            "network": network or NETWORKS[saved["class"]](**_tuples(saved["fields"])),
            "optimizer": PAPER_OPTIMIZER if settings["optimizer"] == "paper" else None,
            "penalties": settings["penalties"]
            and [steps.Penalty(**p) for p in settings["penalties"]],
            "mask": settings["mask"] and steps.Mask(**settings["mask"]),
        }
    )
    config = config.replace(is_preset=header.get("is_preset", _looks_like_a_preset(config)))
    columns = [tuple(Column(**_tuples(c)) for c in part) for part in header["encoding"] or ()]
    model = Model(
        null=steps.Null(**tree["null"]),
        mixture=steps.Mixture(**tree["mixture"]),
        scaler=Scaler(**{"knots": None} | tree["scaler"]),
        params=tree.get("params"),
        coefficients=tree.get("coefficients"),
        regression=steps.Regression(**tree["regression"]) if "regression" in tree else None,
        overlap=tree["overlap"],
        status=tree["status"],
        config=config,
        x_columns=header["x_columns"],
        aux_columns=header["aux_columns"],
        encoding=Encoding(*columns) if columns else None,
        structure=Structure(**_tuples(header["structure"])) if header.get("structure") else None,
        tilt=tree.get("tilt"),
        ceiling=tree.get("ceiling"),
        sizing=Sizing(**tree["sizing"]) if "sizing" in tree else None,
        weighting=_weighting(tree),
        null_shifts=steps.Mixture(**tree["null_shifts"]) if "null_shifts" in tree else None,
    )
    if "calibration" in tree:
        calibration = _calibration(tree["calibration"], header.get("controls"), model)
        model = model.replace(calibration=calibration)
    if not has_custom_adjustment(config):
        return model
    start = config.adjuster.start(jnp.zeros((1, model.aux_columns)), jnp.zeros(()))
    leaves = [
        leaf for _, leaf in sorted(tree.get("adjustment", {}).items(), key=lambda i: int(i[0]))
    ]
    _check_limits(model)
    return model.with_adjustments(jax.tree.unflatten(jax.tree.structure(start), leaves))
