"""Run scenarios by methods by alphas, in chunks of vmapped replicates."""

import functools
import warnings
from collections.abc import Callable, Iterable, Mapping, MutableMapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh
from jaxtyping import PRNGKeyArray

from neurt_jax.studies.chunks import chunk_size, is_out_of_memory
from neurt_jax.studies.drawing import Identified, digest_of_values, draw_one, identified
from neurt_jax.studies.hard import HARD
from neurt_jax.studies.known_nulls import biased_scenario
from neurt_jax.studies.measuring import Measurer
from neurt_jax.studies.methods import METHODS
from neurt_jax.studies.nested import nested
from neurt_jax.studies.scenarios import MISSPECIFIED, SCENARIOS, Data, Method, Scenario
from neurt_jax.studies.structured import STRUCTURED

ALPHAS = (0.05, 0.10, 0.15, 0.20)
_Z_95 = 1.96
_Named = TypeVar("_Named")
_BUILT_IN = (
    SCENARIOS | MISSPECIFIED | HARD | STRUCTURED | {"biased": biased_scenario(), "nested": nested}
)
_identified_once = functools.lru_cache(identified)


class Cell(NamedTuple):
    """One scenario, method and alpha. ``pandas.DataFrame(cells)`` makes a table of them.

    The FDR and the power are means over the replicates on which the method did not fail. Each has
    a standard error and a 95% normal interval, which is too narrow with few replicates.
    """

    scenario: str
    method: str
    alpha: float
    replicates: int
    """How many were scored. Those on which the method failed are left out."""
    fdr: float
    fdr_se: float
    fdr_interval: tuple[float, float]
    """A 95% normal interval for the mean over replicates."""
    power: float
    power_se: float
    power_interval: tuple[float, float]
    oracle_power: float
    """On the same replicates; NaN if the scenario has no oracle."""


def _named(
    kind: str, wanted: Iterable[str] | Mapping[str, str | _Named], known: Mapping[str, _Named]
) -> dict[str, _Named]:
    if not isinstance(wanted, Mapping):
        names = [wanted] if isinstance(wanted, str) else list(wanted)
        if not all(isinstance(name, str) for name in names):
            raise ValueError(
                f"{kind} of your own need labels: pass a dict, which may hold names too"
            )
        wanted = {name: name for name in names}
    if unknown := [v for v in wanted.values() if not (callable(v) or str(v) in known)]:
        raise ValueError(
            f"unknown {kind} {unknown}; pass a dict of your own, or pick from {[*known]}"
        )
    return {label: known[v] if isinstance(v, str) else v for label, v in wanted.items()}


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else np.nan


def _estimate(values: np.ndarray) -> tuple[float, float, tuple[float, float]]:
    mean = _mean(values)
    se = float(values.std(ddof=1) / len(values) ** 0.5) if len(values) > 1 else np.nan
    low, high = np.clip([mean - _Z_95 * se, mean + _Z_95 * se], 0, 1).tolist()
    return mean, se, (low, high)


def summarise(scenario: str, method: str, alphas: Sequence[float], rows: list) -> list[Cell]:
    """Cells from each replicate's FDP, power and oracle's power at each alpha."""
    measures = np.array(rows)
    failed = np.isnan(measures[:, 0, 0])
    if failed.any():
        warnings.warn(
            f"method {method!r} failed on {failed.sum()} of {len(rows)} replicates of "
            f"{scenario!r}, first on replicate {failed.argmax()}: a q-value was NaN, or the "
            "fit's status was not OK. Its FDR and power leave those out, and may be biased. To "
            "leave a test out without failing, give it a q-value of 1",
            RuntimeWarning,
            stacklevel=3,
        )
    return [
        Cell(scenario, method, alpha, len(fdp), *_estimate(fdp), *_estimate(power), _mean(oracle))
        for alpha, (fdp, power, oracle) in zip(alphas, measures[~failed].T, strict=True)
    ]


def replicate(key: PRNGKeyArray, scenario: str | Scenario, number: int) -> Data:
    """One of the data sets that ``study`` draws from ``key``, to look at or give to other tools.

    Args:
        key: The study's key.
        scenario: A built-in name, or a function from a key to `Data`.
        number: Which replicate, from 0.

    Returns:
        Its `Data`.

    Examples:
        >>> replicate(jax.random.key(0), "linear_ws", 3).x.shape
        (1000, 100)
    """
    if isinstance(scenario, str):
        scenario = _named("scenarios", scenario, _BUILT_IN)[scenario]
    return draw_one(_identified_once(scenario), key, number)


def study(
    key: PRNGKeyArray,
    scenarios: Iterable[str] | Mapping[str, str | Scenario] = tuple(SCENARIOS),
    methods: Iterable[str] | Mapping[str, str | Method] = ("BH", "posterior"),
    alphas: Sequence[float] = ALPHAS,
    *,
    replicates: int = 50,
    chunk: int | None = None,
    mesh: Mesh | None = None,
    store: MutableMapping[str, Any] | None = None,
    progress: Callable[[float], None] | None = None,
) -> list[Cell]:
    """Measure FDR and power. Every method sees the same replicates, whatever the chunks.

    A replicate fails if any q-value is NaN, so give 1 to a test that a method leaves out. Failed
    replicates raise a ``RuntimeWarning``, and count in no field of the `Cell`.

    Args:
        key: Replicate i is drawn from ``fold_in(key, i)``.
        scenarios: Built-in names; or a dict from labels to such names, or to functions from a key
            to ``Data``. "biased" has controls, and "nested" is scored by its families. One that
            draws from NumPy, or cannot be traced, is called for each replicate in turn.
        methods: Names in ``METHODS``; or a dict from labels to such names, or to functions from a
            key and ``Data`` to q-values. One that cannot be traced, as it calls ``discover``, NumPy
            or R, is called for each replicate in turn, and in every process.
        alphas: The nominal FDRs.
        replicates: How many data sets to draw from each scenario.
        chunk: Replicates vmapped at once, over all devices. By default it suits the platform, and
            is halved whenever a device runs out of memory.
        mesh: Shards each chunk over these devices, which may span processes. Its axes may be of any
            type.
        store: Keeps finished replicates, so that a study resumes; ``neurt_jax.FolderStore`` keeps
            them on disk. They are reused only for the same names, key and alphas, and if the
            scenario and the method compute what they did. A method that cannot be traced is known
            by its name alone.
        progress: Called with the share of the study done.

    Returns:
        A `Cell` for each scenario, method and alpha.

    Examples:
        >>> (cell,) = study(jax.random.key(0), ["linear_ws"], ["BH"], [0.1], replicates=10)
        >>> cell.fdr < 0.1 and cell.power < cell.oracle_power
        True
    """
    scenarios = _named("scenarios", scenarios, _BUILT_IN)
    methods = _named("methods", methods, METHODS)
    devices = 1 if mesh is None else mesh.size
    if mesh is not None:
        mesh = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
    alphas = [float(alpha) for alpha in alphas]
    if replicates < 1:
        raise ValueError(f"replicates must be at least 1; got {replicates}")
    if chunk is not None and (chunk < 1 or chunk % devices):
        raise ValueError(f"chunk must be a positive multiple of the {devices} devices; got {chunk}")
    if not alphas or not all(0 < alpha < 1 for alpha in alphas):
        raise ValueError(f"alphas must lie strictly between 0 and 1; got {alphas}")
    cells = []
    for finished, (name, function) in enumerate(scenarios.items()):
        with jax.set_mesh(None):  # The caller's mesh may have other axes.
            is_built_in = function in _BUILT_IN.values()
            scenario = _identified_once(function) if is_built_in else identified(function)
            known = {label: Identified(method) for label, method in methods.items()}
            entries: dict[str, str] = {}
            if store is not None:
                known, entries = _entries(key, name, scenario, methods, alphas)
            rows = {label: _stored(store, entries.get(label), mesh) for label in methods}
            measurer = Measurer(key, scenario, alphas, mesh)
            # Those of a scenario that is not pure may differ in shape.
            size = (
                (chunk or chunk_size(function, key, replicates, devices)) if scenario.digest else 1
            )
            while (start := min(map(len, rows.values()), default=replicates)) < replicates:
                end = min(start + size, replicates)
                behind = {label: known[label] for label in rows if len(rows[label]) < end}
                try:
                    for label, outcomes in measurer.outcomes(behind, start + np.arange(size), end):
                        rows[label] += outcomes[len(rows[label]) - start :]
                        if store is not None:
                            store[entries[label]] = rows[label]
                except Exception as error:
                    if chunk or size <= devices or not is_out_of_memory(error):
                        raise
                    size = size // devices // 2 * devices
                    continue
                if progress is not None:
                    progress((finished + end / replicates) / len(scenarios))
        for label in methods:
            cells += summarise(name, label, alphas, rows[label][:replicates])
    return cells


def _entries(
    key: PRNGKeyArray,
    name: str,
    scenario: Identified,
    methods: dict[str, Method],
    alphas: list[float],
) -> tuple[dict[str, Identified], dict[str, str]]:
    """The methods, and what each one's replicates are stored under, as names may be reused."""
    first = draw_one(scenario, key, 0)
    known = {label: Identified.of(method, key, first) for label, method in methods.items()}
    shared = jax.random.key_data(key).tolist(), alphas, scenario.digest or digest_of_values(first)
    return known, {label: repr((name, label, *shared, known[label].digest)) for label in known}


def _stored(store: Mapping[str, Any] | None, label: str | None, mesh: Mesh | None) -> list:
    """Processes killed at different moments must resume at one place, or they would deadlock."""
    rows = [] if store is None or label is None else list(store.get(label, []))
    if mesh is None or not mesh.is_multi_process:
        return rows
    return rows[: multihost_utils.process_allgather(np.array(len(rows))).min()]
