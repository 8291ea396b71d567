"""The SoC thesis's nine architectures after equal training time, on validation data and on cell types left out."""

import json
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from bms_export.writer import export_bundle
from bms_runtime import Cell, load_cell
from bms_runtime.inference.network import OnnxNetwork
from bms_runtime.loading import UNFITTED, load_bundle
from bms_training.data.corpus import Run
from bms_training.data.examples import Examples, draw, join, size, take
from bms_training.loop import train
from bms_training.recipes.soc import RECIPES, pretrain_as, pretraining_examples
from bms_training.recipes.soc_any import train_any
from bms_training.runs import RunFolder
from bms_training.soc_scoring import in_the_field, score
from bms_training.tensors import read_tensors
from common import parser, print_table
from field_cells import TYPES, cell_type, scored_runs
from soc_methods import estimator, network_alone
from soc_trees import Trees

_TREES = "xgboost"
_NAMES = [*(name for name in RECIPES if name not in ("edge", "paper")), _TREES]
_TRIAL_STEPS = 300
_HEADER = ["Architecture", "Steps", "Validation", "Left out, alone", "Left out, estimator", "Size / kB", "Latency / µs"]


def _steps_in(seconds: float, name: str, store: RunFolder) -> int:
    """Kept, so that an interrupted run is resumed with the same."""
    path = store.path / f"steps-{name}-{seconds:g}.json"
    if not path.exists():
        config = RECIPES[name]
        examples, validation = pretraining_examples(store, config)
        for steps in (5, _TRIAL_STEPS, 3 * _TRIAL_STEPS):  # The difference leaves out what a run costs to start.
            started_s = time.process_time()
            with tempfile.TemporaryDirectory() as scratch:
                stage = replace(config.stages[0], steps=steps)
                train(config.build(), stage, examples, take(validation, slice(8)), 0, Path(scratch))
            spent_s = time.process_time() - started_s
            if steps == _TRIAL_STEPS:
                short_s = spent_s
        path.write_text(json.dumps(round(2 * _TRIAL_STEPS * seconds / (spent_s - short_s))))
    return int(json.loads(path.read_text()))


def _network(name: str, data: Path, runs: Path, seconds: float) -> tuple[OnnxNetwork, int, int]:
    """Pre-trained for this long, and then fine-tuned as the shipped network for any cell is; its steps; its bytes."""
    steps = _steps_in(seconds, name, RunFolder(runs / "simulated"))
    config = replace(RECIPES[name], stages=[replace(RECIPES[name].stages[0], steps=steps)])
    out = runs / f"{name}-{seconds:g}"
    if not (out / "bundle").exists():
        pretrain_as(config, out / "simulated", runs / "simulated")
        train_any(data, out / "any", out / "simulated", 0, 1.0, store=runs / "any")
        export_bundle([out / "any"], out / "bundle")
    return load_bundle(out / "bundle").networks["soc"], steps, (out / "bundle/soc.onnx").stat().st_size


def _stored(runs: Path, pattern: str) -> Examples:
    return join(*(read_tensors(path, "Delete it.")[0] for path in sorted((runs / "any").glob(f"examples-{pattern}"))))


def _left_out(data: Path, network: OnnxNetwork) -> list[str]:
    """The mean over the types of each method's error, clean and in the field."""
    errors = []
    for name in TYPES:
        kind = cell_type(data, name)
        plain = load_cell(chemistry=kind.chemistry, capacity_ah=kind.capacity_ah)
        cell: Cell = replace(plain, networks=plain.networks | {"soc": network})
        clean: list[Run] = scored_runs(kind)
        cases = (clean, [in_the_field(run, kind.capacity_ah) for run in clean])
        errors.append(
            [
                [score(case, [method(cell, run) for run in case]).error for case in cases]
                for method in (network_alone, estimator)
            ]
        )
    return [" / ".join(f"{100 * error:.2f}" for error in pair) for pair in np.mean(errors, axis=0)]


def row(name: str, data: Path, runs: Path, seconds: float) -> list[object]:
    network: OnnxNetwork
    if name == _TREES:
        _network("lstm", data, runs, seconds)  # Which makes the examples.
        simulated = pretraining_examples(RunFolder(runs / "simulated"), RECIPES["edge"])[0]
        trees = Trees(load_bundle(UNFITTED).networks["soc"], runs / f"{name}-{seconds:g}.ubj")
        trees.fit(join(draw(simulated, 100_000, np.random.default_rng(0)), _stored(runs, "*-train.*")), seconds)
        network, steps, size_bytes = trees, trees.rounds, trees.path.stat().st_size
    else:
        network, steps, size_bytes = _network(name, data, runs, seconds)
    validation = _stored(runs, "*-validation.*")
    started_s = time.process_time()
    medians = np.array([network.quantiles({"tokens": tokens})[-1, 1] for tokens in validation["tokens"]])
    latency_us = (time.process_time() - started_s) / size(validation) * 1e6
    error = 100 * np.abs(medians - validation["target"][:, -1]).mean()
    return [f"`{name}`", steps, f"{error:.2f}", *_left_out(data, network), size_bytes // 1000, f"{latency_us:.0f}"]


if __name__ == "__main__":
    options = parser(__doc__, roles=False)
    options.add_argument("--runs", type=Path, default=Path("runs/architectures"), help="where the runs are kept")
    options.add_argument("--seconds", type=float, default=300, help="of pre-training for each architecture")
    options.add_argument("--only", nargs="+", choices=_NAMES, default=_NAMES, help="the rows to print")
    given = options.parse_args()
    for store in ("simulated", "any"):
        (given.runs / store).mkdir(parents=True, exist_ok=True)
    print_table(_HEADER, (row(name, given.data, given.runs, given.seconds) for name in given.only))
