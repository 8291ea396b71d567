"""Rules of the layout that the linters cannot check."""

import ast
import inspect

import pytest

import bms_runtime
from helpers import ROOT

RUNTIME = ROOT / "runtime/bms_runtime"
# The names by which a part's state is reached, and the folder or file that alone may write to it.
OWNERS = {
    **dict.fromkeys(("signals", "screening", "spread"), "signals"),
    **dict.fromkeys(("soc", "ekf", "fusion"), "soc"),
    **dict.fromkeys(("soh", "health", "discharge"), "soh"),
    **dict.fromkeys(("eod", "countdown"), "eod"),
    "power": "power",
    **dict.fromkeys(("alarms", "sensors", "debounce"), "alarms"),
    "diagnostics": "diagnostics",
    "pipeline": "pipeline.py",
    "estimator": "estimator.py",
}


def owners_written(source):
    """For each assignment that reaches through one of those names, its line and that part."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute | ast.Subscript) and not isinstance(node.ctx, ast.Load):
            names = ast.unparse(node.value).split(".")
            if isinstance(node, ast.Subscript) and names[:-1] in ([], ["self"]):  # An array of its own.
                continue
            if owners := [OWNERS[name] for name in names if name in OWNERS]:
                yield node.lineno, owners[-1]


def test_nothing_writes_to_another_part_s_state():
    assert list(owners_written("pipeline.soc.ekf.covariance[0, 0] += 1\nself.soc = 1")) == [(1, "soc")]
    folders = ("runtime", "hil", "training", "benchmarks")
    assert [
        f"{path}:{line}"
        for folder in folders
        for path in (ROOT / folder).rglob("*.py")
        for line, owner in owners_written(path.read_text())
        if not path.is_relative_to(RUNTIME / owner)
    ] == []


@pytest.mark.parametrize("name", ["live.py", "inputs.py", "network.py", "tuning.py"])
def test_the_same_job_has_the_same_file_name(name):
    assert [part for part in ("soc", "eod", "life") if not (RUNTIME / part / name).exists()] == []


def test_public_calls_document_their_arguments():
    calls = [bms_runtime.load_cell, bms_runtime.predict_discharge, bms_runtime.step_all, bms_runtime.read_log]
    for kind in (bms_runtime.Estimator, bms_runtime.LoadPlan):
        calls += [kind, *(getattr(kind, name) for name in vars(kind) if not name.startswith("_"))]
    lacking = [
        f"{call.__qualname__}({name})"
        for call in calls
        for name in inspect.signature(call).parameters
        if name != "self" and f" {name}: " not in call.__doc__
    ]
    assert lacking == []
