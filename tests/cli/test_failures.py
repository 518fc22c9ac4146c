"""A write that fails, or a run that is stopped, says so and leaves no partial file."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import neurt_jax as nj
from neurt_jax.cli import commands as cli

posix = pytest.mark.skipif(os.name != "posix", reason="limits and signals a process as POSIX does")
# With the count of all tests it is plain BH, so nothing is compiled.
RUN = "run", nj.datasets.example_path(), "--total-tests", "5000"
MODEL = Path(__file__).parents[1] / "data" / "version_3.neurt"
SMALL_FILES = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({0}, {0}))"


def start(folder, *arguments, before="", **streams):
    program = f"import sys; sys.dont_write_bytecode = True\n{before}\n"
    program += "from neurt_jax.__main__ import script; script()"
    return subprocess.Popen(
        [sys.executable, "-c", program, *arguments],
        cwd=folder,
        env=os.environ | {"PYTHONUNBUFFERED": "1", "TMPDIR": str(folder)},
        stderr=subprocess.PIPE,
        text=True,
        **streams,
    )


@posix
@pytest.mark.slow
def test_standard_output_that_is_cut_short(tmp_path):
    with (tmp_path / "o.csv").open("wb") as file:
        process = start(tmp_path, *RUN, before=SMALL_FILES.format(50_000), stdout=file)
    assert process.communicate()[1].endswith(
        "error: cannot write standard output: File too large\n"
    )
    assert process.returncode == 2


@posix
@pytest.mark.slow
def test_a_reader_that_leaves_early_is_a_quiet_failure(tmp_path):
    process = start(tmp_path, *RUN, stdout=subprocess.PIPE)
    process.stdout.read(10)
    process.stdout.close()
    with process:
        assert "rror" not in process.stderr.read()
    assert process.returncode != 0


@posix
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rows"),
    # A small workbook fails only as it is packed, and a large one as its rows are written.
    [("o.tsv.gz", 900), ("o.parquet", 900), ("o.xlsx", 900), ("o.xlsx", 2)],
)
def test_a_failed_write_is_one_line_that_names_the_file(tmp_path_factory, tmp_path, name, rows):
    table = tmp_path_factory.mktemp("input") / "t.csv"
    table.write_text("\n".join(RUN[1].read_text().splitlines()[: rows + 1]))
    before = f"{SMALL_FILES.format(2000)}; import gc; gc.freeze = gc.collect"
    process = start(tmp_path, "run", table, *RUN[2:], "-o", name, before=before)
    lines = process.communicate()[1].splitlines()
    assert (lines, process.returncode) == ([f"error: cannot write {name}: File too large"], 2)
    assert [*tmp_path.iterdir()] == []


@posix
@pytest.mark.parametrize("writer", ["model", "report"])
def test_a_model_or_a_report_that_cannot_be_written_is_named(tmp_path, writer):
    import resource

    write = {"model": lambda path: nj.save(path, nj.load(MODEL))}
    write["report"] = nj.discover(p=[0.01, 0.5]).report
    write[writer](tmp_path / "first")  # Libraries may have caches of their own to write.
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"cannot write .*second: File too large"):
            write[writer](tmp_path / "second")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [path.name for path in tmp_path.iterdir()] == ["first"]


STALLED = "import os, time; os.fsync = lambda _: time.sleep(60)"
STALLED_IN_WORKBOOK = (
    "import time, xlsxwriter; xlsxwriter.Workbook.close = lambda _: time.sleep(60)"
)


@posix
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "before", "parts"),
    [("SIGTERM", STALLED_IN_WORKBOOK, 2), ("SIGHUP", STALLED, 1)],
    ids=["SIGTERM", "SIGHUP"],
)
def test_a_signal_leaves_the_old_file_and_nothing_else(tmp_path, name, before, parts):
    (output := tmp_path / ("o.xlsx" if parts > 1 else "o.csv")).write_text("old")
    default = "import signal; signal.signal(signal.SIGHUP, signal.SIG_DFL)"
    process = start(tmp_path, *RUN, "-o", output.name, before=f"{default}\n{before}")
    while len([*tmp_path.glob(".neurt-*.part")]) < parts and process.poll() is None:
        time.sleep(0.02)
    process.send_signal(signal.Signals[name])
    process.communicate()
    assert process.returncode == 128 + signal.Signals[name]
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


# jaxlib's extension imports Python modules as it loads, and aborts if one of them raises.
CTRL_C_IN_JAXLIB = """
import os, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
def on_import(event, arguments):
    if event == "import" and arguments[0].startswith("jaxlib."):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            os.abort()
sys.addaudithook(on_import)
"""


@posix
def test_ctrl_c_raises_nothing_inside_the_import_of_jax(tmp_path):
    process = start(tmp_path, *RUN, before=CTRL_C_IN_JAXLIB)
    assert (process.communicate()[1], process.returncode) == ("", 130)


@pytest.mark.parametrize("flag", ["-o", "--report", "--save-model"])
def test_a_read_only_file_is_not_replaced(neurt, flag):
    Path("kept").write_text("old")
    Path("kept").chmod(0o444)
    run = neurt(*RUN, flag, "kept")
    assert (run.code, Path("kept").read_text()) == (2, "old")
    assert run.err.startswith("error: cannot write kept: it is read-only")


def test_a_closed_standard_output_is_refused(neurt, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", None)
        run = neurt(*RUN)
    assert (run.code, "it is closed" in run.err) == (2, True)


def test_windows_is_told_to_leave_patterns_alone(monkeypatch):
    keywords = {}
    with monkeypatch.context() as patch:
        patch.setattr(cli, "app", keywords.update)
        cli.main()
    assert keywords["windows_expand_args"] is False
