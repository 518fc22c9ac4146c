"""Run scenarios by methods by alphas, in chunks of vmapped replicates."""

import functools
import operator
import warnings
from collections.abc import Callable, Iterable, Mapping, MutableMapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree
from numpy.typing import ArrayLike

from neurt_jax import steps
from neurt_jax.steps.common.arrays import Values
from neurt_jax.studies.hard import HARD
from neurt_jax.studies.known_nulls import biased_scenario
from neurt_jax.studies.methods import METHODS
from neurt_jax.studies.nested import DataInFamilies, nested
from neurt_jax.studies.scenarios import MISSPECIFIED, SCENARIOS, Data, Method, Scenario
from neurt_jax.studies.structured import STRUCTURED

ALPHAS = (0.05, 0.10, 0.15, 0.20)
_CHUNK_VALUES = 2**20  # Input values that a device works on at once: a few hundred MB of work.
_MAX_CHUNK = 10
_Z_95 = 1.96
_Named = TypeVar("_Named")
_BUILT_IN = (
    SCENARIOS | MISSPECIFIED | HARD | STRUCTURED | {"biased": biased_scenario(), "nested": nested}
)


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


def fdp_and_power(rejected: Bool[Array, "*a n"], signal: Bool[Array, " n"]) -> tuple[Array, Array]:
    """The false discovery proportion and the share of signals found; 0 where undefined.

    Args:
        rejected: Decisions, with the tests in the last axis.
        signal: The truth.

    Returns:
        False discoveries over discoveries, and true discoveries over signals.

    Examples:
        >>> found = fdp_and_power(jnp.array([True, True, False]), jnp.array([True, False, False]))
        >>> [float(value) for value in found]
        [0.5, 1.0]
    """
    true_discoveries = (rejected & jnp.broadcast_to(signal, rejected.shape)).sum(-1)
    count = rejected.sum(-1)
    fdp = (count - true_discoveries) / jnp.maximum(count, 1)
    return fdp, true_discoveries / jnp.maximum(signal.sum(), 1)


# Drawing is compiled apart from fitting, so scenarios of one shape share a method's program.
@functools.partial(jax.jit, static_argnums=0)
def _draw(scenario: Scenario, key: PRNGKeyArray, replicates: Array) -> tuple[Array, Data]:
    keys = jax.vmap(lambda index: jax.random.split(jax.random.fold_in(key, index)))(replicates)
    return keys[:, 0], jax.vmap(scenario)(keys[:, 1])


def _outcome(qvalue: ArrayLike, data: Data, alphas: Array) -> Array:
    """FDP, power and the oracle's power, of shape (3, alphas); NaN after a failure."""
    if not hasattr(qvalue, "shape") or qvalue.shape != data.z.shape:
        given = getattr(qvalue, "shape", f"a {type(qvalue).__name__}")
        raise ValueError(f"a method must return an array with a q-value for each z; got {given}")
    if (qvalue := jnp.asarray(qvalue)).dtype == bool:
        raise ValueError(
            "a method must return q-values, and this one returned booleans. For decisions "
            "at one alpha, return jnp.where(rejected, 0.0, 1.0) and study that alpha alone"
        )

    def score(qvalue: Array) -> tuple[Array, Array]:
        signal = data.signal
        if isinstance(data, DataInFamilies):
            qvalue = jax.ops.segment_min(qvalue.astype(float), data.family, len(signal))
            signal = jnp.zeros_like(signal).at[data.family].max(signal)
        return fdp_and_power(qvalue[None] <= alphas[:, None], signal)

    fdp, power = score(qvalue)
    oracle = jnp.full_like(power, jnp.nan)
    if data.oracle_lfdr is not None:
        _, oracle = score(steps.qvalues(data.oracle_lfdr))
    return jnp.where(jnp.isnan(qvalue).any(), jnp.nan, jnp.stack([fdp, power, oracle]))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _measure(method: Method, mesh: Mesh | None, keys: Array, data: Data, alphas: Array) -> Array:
    """The outcome of each replicate."""
    each = jax.vmap(lambda key, data: _outcome(method(key, data), data, alphas))
    if mesh is None:
        return each(keys, data)
    split = PartitionSpec(mesh.axis_names)
    # The checks would refuse a loop of the user's own whose state starts as a constant.
    local = jax.shard_map(each, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    return jax.lax.with_sharding_constraint(local(keys, data), NamedSharding(mesh, PartitionSpec()))


def _measure_in_turn(method: Method, keys: Array, data: Data, alphas: Values) -> list[Array]:
    """``_measure``, for a method that needs the values themselves."""
    outcomes = []
    for number, key in enumerate(keys):
        one = jax.tree.map(operator.itemgetter(number), data)
        qvalue = method(key, one)
        is_column = isinstance(qvalue, list) or hasattr(qvalue, "__array__")
        outcomes.append(_outcome(np.asarray(qvalue) if is_column else qvalue, one, alphas))
    return outcomes


def _can_be_traced(method: Method, *arguments: PyTree) -> bool:
    """A library may fail on a traced array in any way. A real fault shows again without one."""
    try:
        _measure.trace(method, *arguments)
    except Exception:
        return False
    return True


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


def _chunk_size(scenario: Scenario, key: PRNGKeyArray, replicates: int, devices: int) -> int:
    values = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(scenario, key)))
    most = min(max(_CHUNK_VALUES // values, 1), _MAX_CHUNK)
    each = -(-replicates // devices)
    return -(-each // -(-each // most)) * devices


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
    return jax.tree.map(lambda leaf: leaf[0], _draw(scenario, key, np.array([number]))[1])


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
            to ``Data``. "biased" has controls, and "nested" is scored by its families.
        methods: Names in ``METHODS``; or a dict from labels to such names, or to functions from a
            key and ``Data`` to q-values. One that cannot be traced, as it calls ``discover``, NumPy
            or R, is called for each replicate in turn, and in every process.
        alphas: The nominal FDRs.
        replicates: How many data sets to draw from each scenario.
        chunk: Replicates vmapped at once, over all devices; by default set by their size.
        mesh: Shards each chunk over these devices, which may span processes. Its axes may be of any
            type.
        store: Keeps finished replicates by scenario name, method name, key and alphas, so
            that a study resumes. ``neurt_jax.FolderStore`` keeps them on disk.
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
    store = {} if store is None else store
    seed = jax.random.key_data(key).tolist()

    levels, is_traceable = np.array(alphas), dict[tuple[str, str], bool]()

    def run(scenario: str, method: str, indices: np.ndarray) -> list:
        placed: np.ndarray | Array = indices
        if mesh is not None:
            sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
            placed = jax.make_array_from_callback(indices.shape, sharding, indices.__getitem__)
        arguments: PyTree = methods[method], mesh, *_draw(scenarios[scenario], key, placed), levels
        if (scenario, method) not in is_traceable:
            is_traceable[scenario, method] = _can_be_traced(*arguments)
        if is_traceable[scenario, method]:
            return np.asarray(_measure(*arguments)).tolist()
        keys, data = _draw(scenarios[scenario], key, indices[indices < replicates])
        return np.array(_measure_in_turn(methods[method], keys, data, levels)).tolist()

    cells = []
    pairs = [(scenario, method) for scenario in scenarios for method in methods]
    for finished, (scenario, method) in enumerate(pairs):
        size = chunk or _chunk_size(scenarios[scenario], key, replicates, devices)
        label = repr((scenario, method, seed, alphas))
        rows = list(store.get(label, []))[:replicates]
        rows = rows[: _done_everywhere(len(rows), mesh)]
        while len(rows) < replicates:
            with jax.set_mesh(None):  # The caller's mesh may have other axes.
                rows += run(scenario, method, len(rows) + np.arange(size))
            store[label] = rows
            if progress is not None:
                progress((finished + min(len(rows) / replicates, 1)) / len(pairs))
        cells += summarise(scenario, method, alphas, rows[:replicates])
    return cells


def _done_everywhere(done: int, mesh: Mesh | None) -> int:
    """Processes killed at different moments must resume at one place, or they would deadlock."""
    if mesh is None or not mesh.is_multi_process:
        return done
    return int(multihost_utils.process_allgather(np.array(done)).min())
