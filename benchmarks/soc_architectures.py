"""The SoC architectures after equal training time on the simulated population: error, size and exported latency."""

import argparse
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from bms_export.graph import to_onnx
from bms_runtime.inference.manifest import ModelCard
from bms_runtime.inference.network import OnnxNetwork
from bms_training.calibration import scored
from bms_training.data.examples import Examples, draw
from bms_training.loop import train
from bms_training.recipes.soc import RECIPES
from bms_training.recipes.soc_any import EXAMPLES, simulated_mix
from bms_training.runs import RunConfig, RunFolder
from common import print_table

_TRIAL_STEPS = 200


def trained(config: RunConfig, steps: int, examples: Examples, validation: Examples) -> tuple:
    """With the seconds spent. Validation is cut to suit the steps, so that it takes a like share of any run."""
    model, stage, started = config.build(), replace(config.stages[0], steps=steps), time.process_time()
    with tempfile.TemporaryDirectory() as scratch:
        train(model, stage, examples, draw(validation, steps // 4 + 1, np.random.default_rng(0)), 0, Path(scratch))
    return model, time.process_time() - started


def rows(out: Path, seconds: float) -> Iterator[list[object]]:
    out.mkdir(parents=True, exist_ok=True)
    examples, validation = simulated_mix(RunFolder(out), RECIPES["edge"], EXAMPLES)
    trained(RECIPES["edge"], 5, examples, validation)  # The first training of a process pays for imports.
    for name, config in RECIPES.items():
        if name in ("edge", "paper"):
            continue
        steps = round(_TRIAL_STEPS * seconds / trained(config, _TRIAL_STEPS, examples, validation)[1])
        model, spent_s = trained(config, steps, examples, validation)
        quantiles, target = scored(model, validation)
        graph = to_onnx(model, validation)
        network = OnnxNetwork(graph, ModelCard("soc", name, {}, {}, ""))
        started = time.process_time()
        for tokens in validation["tokens"][:2000]:
            network.quantiles({"tokens": tokens})
        latency_us = (time.process_time() - started) / 2000 * 1e6
        error, weights = 100 * np.abs(quantiles[:, 1] - target).mean(), sum(p.numel() for p in model.parameters())
        yield [f"`{name}`", f"{spent_s:.0f}", steps, f"{error:.2f}", weights, len(graph) // 1000, f"{latency_us:.0f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="where the examples are kept; the run for any cell has them")
    parser.add_argument("--seconds", type=float, default=30, help="of training for each architecture")
    given = parser.parse_args()
    header = ["Recipe", "Trained / s", "Steps", "MAE", "Weights", "ONNX / kB", "Latency / µs"]
    print_table(header, rows(given.out, given.seconds))
