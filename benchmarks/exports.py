"""The shipped networks beside torch eager on one thread, and the `paper` networks in int8 beside fp32."""

import argparse
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import torch

from bms_export.candidates import Trial
from bms_export.options import Options
from bms_export.timing import latencies_s
from bms_runtime import load_cell
from bms_runtime.inference.bundle import SHIPPED
from bms_runtime.loading import load_bundle
from bms_runtime.util.storage import encode
from bms_training.recipes import curve, eod, life, soc
from bms_training.runs import RunFolder, Tuned
from common import print_table

RECIPES = {"soc": soc.RECIPES, "eod": eod.RECIPES, "curve": curve.RECIPES, **life.RECIPES}


@torch.inference_mode()
def speeds() -> Iterator[list[object]]:
    """Torch runs the recipe's untrained network, which takes as long."""
    torch.set_num_threads(1)
    ratios = []
    shipped = load_cell("lg-hg2").networks | load_bundle(SHIPPED / "curve").networks
    for name in RECIPES:
        network = shipped[name]
        model = RECIPES[name]["edge"].build().eval()
        assert network.reference and RECIPES[name]["edge"].architecture == network.card.architecture
        example = network.reference.examples()[0]
        tensors = [torch.from_numpy(example[key][None]) for key in model.input_names]
        torch_s, own_s = latencies_s([partial(model, *tensors), partial(network.outputs, example)], budget_s=1)
        ratios.append(torch_s / own_s)
        yield [f"`{name}`", f"{1000 * torch_s:.3f}", f"{1000 * own_s:.3f}", f"{ratios[-1]:.1f}x"]
    yield ["Geometric mean", "", "", f"{geometric_mean(ratios):.1f}x"]


def briefly_trained(name: str, data: Path, out: Path) -> RunFolder:
    """At full size, but for a few small batches."""
    config, folder = RECIPES[name]["paper"], RunFolder(out)
    if not (folder.has_network() and folder.config().card):
        out.mkdir(parents=True, exist_ok=True)
        stage, tuned = config.stages[0], out / "tuned.json"
        tuned.write_bytes(encode(Tuned(config.architecture, config.sizes, stage.learning_rate, 2, stage.weight_decay)))
        options = ["--recipe", "paper", "--effort", "1e-4", "--tuned", str(tuned), "--out", str(out)]
        options += [] if name in ("soc", "curve") else ["--data", str(data)]
        subprocess.run([sys.executable, "-m", "bms_training", name, *options], check=True, stdout=sys.stderr)
    return folder


def sizes(data: Path, runs: Path) -> Iterator[list[object]]:
    for name in RECIPES:
        trial = Trial(*briefly_trained(name, data, runs / f"paper-{name}").load(), Options("int8"))
        fp32, int8 = trial.candidates
        cost = f"{int8.cost.mean:.2g} {trial.limit.unit}" + ", over the limit" * bool(int8.failure)
        fp32_kb, int8_kb = len(fp32.graph) // 1000, len(int8.graph) // 1000
        yield [f"`{name}`", fp32_kb, int8_kb, f"{fp32_kb / int8_kb:.1f}x", cost]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the corpus")
    parser.add_argument("--runs", type=Path, default=Path("runs"), help="keeps the short runs of the paper recipes")
    given = parser.parse_args()
    print_table(["Shipped network", "Torch / ms", "Bundle / ms", "Faster by"], speeds())
    print()
    print_table(["`paper` network", "fp32 / kB", "int8 / kB", "Smaller by", "Cost"], sizes(given.data, given.runs))
