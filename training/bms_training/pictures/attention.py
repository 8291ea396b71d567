"""Where the SoC thesis's decoder looks in a log."""

from pathlib import Path

import numpy as np
import torch

from bms_bridge import InputError
from bms_runtime.commands.plots import new_figure
from bms_runtime.soc.inputs import raw_token
from bms_runtime.soc.spans import Spans
from bms_runtime.util.arrays import Array
from bms_training.data.corpus import Run
from bms_training.models.soc_raw import SocRawDecoder
from bms_training.runs import RunFolder


def _tokens(log: Run, capacity_ah: float) -> tuple[Array, Array]:
    """With the time at which each ends."""
    spans = Spans()
    steps_s = np.diff(log.time_s, prepend=log.time_s[0])
    rows = zip(log.time_s, steps_s, log.voltage_v, log.current_a / capacity_ah, log.temperature_c, strict=True)
    closed = [(time_s, raw_token(span, cell_c)) for time_s, *step, cell_c in rows if (span := spans.add(*step))]
    return np.array([time_s for time_s, _ in closed]), np.array([token for _, token in closed])


def plot_attention(run: Path, log: Run, at_s: float | None, path: Path) -> None:
    """Of the window that ends `at_s` into the log, or half-way through it."""
    model = RunFolder(run).network()[0]
    profile = RunFolder(run).profile()
    if not isinstance(model, SocRawDecoder) or profile is None:
        raise InputError(f"{run} does not hold the thesis's decoder. Give a run of bms-train thesis.")
    time_s, tokens = _tokens(log, profile.nominal_capacity_ah)
    if len(tokens) < model.window:
        raise InputError(f"The log gives {len(tokens)} tokens, and the window needs {model.window}. Give a longer log.")
    time_s = time_s - log.time_s[0]
    last = max(len(tokens) // 2 if at_s is None else int(np.searchsorted(time_s, at_s)), model.window)
    time_s = time_s[last - model.window : last]
    tokens = tokens[last - model.window : last]
    maps = model.attention(torch.from_numpy(tokens[None]))
    figure = new_figure(3 + 2.5 * len(maps))
    *upper, voltage, current = figure.subplots(len(maps) + 2, sharex=True, height_ratios=[2] * len(maps) + [1, 1])
    for layer, (axes, weights) in enumerate(zip(upper, maps, strict=True), 1):
        # An even spread is 1 in every row, however few tokens that row can see.
        relative = weights[0].numpy() * np.arange(1, model.window + 1)[:, None]
        mesh = axes.pcolormesh(time_s, time_s, np.ma.masked_where(np.tri(model.window) == 0, relative), vmin=0)
        axes.set(title=f"Layer {layer}, mean of its heads", ylabel="SoC estimated at / s")
        figure.colorbar(mesh, label="Weight over an even one")
    voltage.plot(time_s, tokens[:, 0], ".-")
    voltage.set(ylabel="Voltage / V")
    current.plot(time_s, tokens[:, 1], ".-")
    current.set(ylabel="C-rate", xlabel="Time attended to / s")
    figure.savefig(path)
