"""The product as a user gets it: in a new environment with no torch, away from the checkout."""

import re
import shutil
import subprocess
import sys
from importlib.metadata import packages_distributions

import pyarrow.csv
import pyarrow.parquet
import pytest
from packaging.requirements import Requirement

from bms_bridge.settings import read_toml
from helpers import ROOT, bms, rows_of
from walks import follow, from_a_cycler_log


def run(*command, cwd, check=True):
    result = subprocess.run([str(part) for part in command], cwd=cwd, capture_output=True, text=True)
    assert not check or result.returncode == 0, result.stderr
    return result


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_plain_install_replays_a_log(tmp_path, cell, log, source, monkeypatch):
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)  # Or every command would compile numpy again.
    # A repository of its own, so that uncommitted work is tested and ignored files are left behind.
    # Other processes write to the caches meanwhile, and a file that vanishes would fail the copy.
    ignored = shutil.ignore_patterns(".git", ".venv*", ".*_cache", "__pycache__", ".hypothesis", "build", "runs")
    project = shutil.copytree(ROOT, tmp_path / "project", ignore=ignored)
    run("git", "init", cwd=project)
    run("git", "add", "--all", cwd=project)
    run("git", "-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-m", "test", cwd=project)
    run(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    tools = tmp_path / "env/bin"
    wanted = [f"git+{project.as_uri()}", "pyarrow"]  # Older pips reject an extra beside a git+file URL.
    if source == "wheel":
        run(tools / "pip", "wheel", "--no-deps", project, cwd=tmp_path)
        wanted = [f"{next(tmp_path.glob('*.whl'))}[parquet]"]
    run(tools / "pip", "install", "--no-compile", *wanted, cwd=tmp_path)
    shutil.rmtree(project)

    installed = run(tools / "pip", "freeze", cwd=tmp_path).stdout.lower()
    assert not any(name in installed for name in ("torch", "pandas", "scipy", "matplotlib"))
    pyarrow.parquet.write_table(pyarrow.csv.read_csv(log), tmp_path / "log.parquet")
    command = ("replay", tmp_path / "log.parquet", "--cell", "samsung-30t")
    there, here = rows_of(run(tools / "bms", *command, cwd=tmp_path).stdout), rows_of(bms(*command).stdout)
    for name in ("soc", "eod_s"):
        assert float(there[300][name]) == pytest.approx(float(here[300][name]), rel=1e-3)

    for extra, *call in (
        ("plot", "bms", *command, "--plot", "x.png"),
        ("train", "bms-train", "arcana", "--data", ".", "--out", "run"),
        ("export", "bms-export", "run", "--out", "bundle"),
    ):
        result = run(tools / call[0], *call[1:], cwd=tmp_path, check=False)
        assert result.returncode == 2 and f'pip install ".[{extra}]"' in result.stderr

    version = read_toml(ROOT / "pyproject.toml")["project"]["version"]
    assert follow("first.md", tmp_path, tools).startswith(f"bms-edge {version}\n")
    assert "<svg" in (tmp_path / "report.html").read_text()
    if source == "wheel":
        run(tools / "pip", "install", "--no-compile", "matplotlib", cwd=tmp_path)
        from_a_cycler_log(cell, tmp_path, tools)


def test_the_plain_install_is_all_wheels_on_jetpack_6(tmp_path):
    """That is aarch64, glibc 2.35 and Python 3.10."""
    listed = map(Requirement, read_toml(ROOT / "pyproject.toml")["project"]["dependencies"])
    needed = [one for one in listed if not one.marker or one.marker.evaluate({"python_version": "3.10"})]
    platforms = [f"--platform=manylinux{glibc}_aarch64" for glibc in ("2014", *(f"_2_{n}" for n in range(17, 36)))]
    target = [*platforms, "--python-version=3.10", "--only-binary=:all:", "--dest", tmp_path]
    run(sys.executable, "-m", "pip", "download", *target, *(f"{n.name}{n.specifier}" for n in needed), cwd=tmp_path)
    wheels = [path.name for path in tmp_path.iterdir()]
    assert all("aarch64" in name or "none-any" in name for name in wheels)
    assert {"onnxruntime", "tomli"} <= {name.partition("-")[0] for name in wheels}


def brought_by(extra):
    project = read_toml(ROOT / "pyproject.toml")["project"]
    listed = [Requirement(text) for text in project["dependencies"] + project["optional-dependencies"][extra]]
    inner = [brought_by(name) for one in listed if one.name == project["name"] for name in one.extras]
    return {one.name for one in listed}.union(*inner)


@pytest.mark.parametrize("folder, extra", [("training", "train"), ("export", "export")])
def test_an_extra_brings_all_that_its_package_imports(folder, extra):
    """The development install has every extra, so it would hide a gap."""
    source = "\n".join(path.read_text() for path in (ROOT / folder).rglob("*.py"))
    imported = set(re.findall(r"^(?:from|import) (?!bms_)(\w+)", source, re.M)) - sys.stdlib_module_names
    owners, brought = packages_distributions(), brought_by(extra)
    assert "torch" in imported and not {name for name in imported if brought.isdisjoint(owners[name])}
