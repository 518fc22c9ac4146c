"""Compile time, warm time and peak memory of the pure fits. Needs an otherwise idle machine."""

import argparse
import json
from collections.abc import Iterator

import peers
import workloads
from common import machine, run_measured
from figures import print_table, print_value

import neurt_jax as nj


def rows(only: str, more: bool) -> Iterator[list[str]]:
    """A row for each workload whose name holds ``only``."""
    peak_rate = 0.0
    for name in workloads.WORKLOADS if more else workloads.OF_THE_RULES:
        if only not in name and not name.startswith("matmul"):
            continue
        output, _, memory = run_measured(workloads.__file__, name)
        result = json.loads(output.splitlines()[-1])
        if "flops" in result:
            rate = result["flops"] / result["warm"]
            peak_rate = peak_rate or rate
            result["note"] = f"{rate / 1e9:.0f} GFLOP/s, {rate / peak_rate:.0%} of matmul"
        compiling = f"{result['compile']:.1f}" if "compile" in result else ""
        yield [name, compiling, f"{result['warm']:.2f}", f"{memory:.2f}", result.get("note", "")]
    if more and only in "peers on airway":
        airway = nj.datasets.airway()
        for peer in peers.installed():
            seconds = sorted(s for _, s in peers.run(peer, [(airway.p, airway.x)] * 3, [0.1]))
            yield [f"{peer}, airway", "", f"{seconds[1]:.2f}", "", ""]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="part of a workload's name")
    parser.add_argument("--more", action="store_true", help="also a preset, a step and the peers")
    options = parser.parse_args()
    print_value("machine", machine())
    header = ["work", "compile, s", "warm, s", "peak GB", "note"]
    print_table("speed", header, rows(options.only, options.more))


if __name__ == "__main__":
    main()
