"""A stored network must go on getting the inputs that it was trained on, and being read as it was.

Each `-answers` folder holds fixed inputs, and what the release that wrote the bundle made of them. Never record them
again: a network that needs other inputs is a new version, and the old one keeps its own.
"""

import json
import shutil

import numpy as np
import onnxruntime
import pytest
import torch

from bms_runtime import Estimator, LoadPlan, load_cell, predict_discharge, read_log
from bms_training.loop import train
from bms_training.runs import RunFolder
from helpers import ROOT, bms

V1 = ROOT / "tests/fixtures/v1"
V2 = ROOT / "tests/fixtures/v2"
SOC = V1 / "soc-answers"
EOD = V1 / "eod-answers"
CURVE = V1 / "curve-answers"
LIFE = V1 / "life-answers"


def stored(folder):
    return json.loads((folder / "answers.json").read_text())


def spy_on_networks(monkeypatch):
    """The inputs of each inference, taken at onnxruntime's door so that no private name is needed."""
    calls = []
    run = onnxruntime.InferenceSession.run

    def spy(session, names, inputs, *options):
        calls.append({name: values[0].copy() for name, values in inputs.items()})
        return run(session, names, inputs, *options)

    monkeypatch.setattr(onnxruntime.InferenceSession, "run", spy)
    return calls


# The life networks. The stored tables are all that they read.


def life_cases():
    cases = {}
    for model in ("accept", "gru", "arcana"):
        cases[f"{model} lfp"] = f"lfp-cycles.csv --qv lfp-qv.csv --chemistry lfp --capacity 1.1 --model {model}"
        cases[f"{model} nca"] = f"nca-cycles.csv --qv nca-qv.csv --chemistry nca --capacity 3 --model {model}"
        # With the two above: each place of the one-hot, and cells that the networks know and that they do not.
        for chemistry, capacity_ah in (("nmc", 3), ("lco", 3.2), ("other", 3)):
            flags = f"--chemistry {chemistry} --capacity {capacity_ah} --model {model}"
            cases[f"{model} {chemistry}"] = f"bare-cycles.csv {flags}"
    cases["accept candidates"] = cases["accept nca"] + " --candidates candidates.csv"
    cases["gru plan"] = cases["gru nca"] + " --plan plan.csv"
    cases["arcana plan"] = cases["arcana nca"] + " --plan plan.csv"
    cases["early_curves"] = "lfp-cycles.csv --qv lfp-qv.csv --chemistry lfp --capacity 1.1 --model early_curves"
    cases["ensemble"] = "lfp-cycles.csv --qv lfp-qv.csv --chemistry lfp --capacity 1.1"
    cases["adapted"] = "bare-cycles.csv --chemistry nmc --capacity 3"
    return cases


def life_answer(case, bundle=None):
    words = [LIFE / word if word.endswith(".csv") else word for word in life_cases()[case].split()]
    bundle = bundle or V1 / ("adapted-bundle" if case == "adapted" else "life-bundle")
    result = bms("forecast", *words, "--bundle", bundle, "--json")
    assert result.exit_code == 0, result.output
    report = json.loads(result.stdout)
    lines = report["trajectory"]
    cycle = lines.pop("cycle")
    answer = {name: np.interp(cycle[0] + np.array([20, 80, 200]), cycle, line).tolist() for name, line in lines.items()}
    answer["eol_cycles"] = [report[f"eol{edge}_cycle"] for edge in ("_lo", "", "_hi")]
    answer["chances"] = [path["chance"] for path in report.get("top_paths", [])]
    answer["candidates"] = report.get("candidates", {})
    return answer


@pytest.mark.parametrize("case", stored(LIFE))
def test_a_version_1_life_bundle_gives_the_same_forecast(case):
    answer = life_answer(case)
    # These are printed rounded, so the last digit may flip.
    tolerances = {"eol_cycles": 1, "chances": 2e-5, "candidates": 1.5e-4}
    for name, wanted in stored(LIFE)[case].items():
        assert answer[name] == pytest.approx(wanted, abs=tolerances.get(name, 5e-6)), name


# The voltage-curve network. It was fine-tuned on 3 Ah cells, so the runtime has to scale its currents.


def curve_answer(plan):
    samples = read_log(CURVE / "start.csv")
    curve = predict_discharge(samples, LoadPlan.read(CURVE / f"{plan}-plan.csv"), bundle=V1 / "curve-bundle")
    answer = {
        name: np.interp(np.arange(800, 3000, 200), curve.time_s, getattr(curve, name)).tolist()
        for name in ("voltage_lo_v", "voltage_v", "voltage_hi_v")
    }
    names = ("eod_lo_s", "eod_s", "eod_hi_s", "mobile_charge_ah", "resistance_ohm")
    return answer | {name: getattr(curve, name) for name in names}


@pytest.mark.parametrize("plan", ["current", "power"])
def test_a_version_1_curve_bundle_gives_the_same_curve(plan):
    answer = curve_answer(plan)
    for name, wanted in stored(CURVE)[plan].items():
        assert answer[name] == pytest.approx(wanted, rel=2e-5, abs=2e-5), name


# The SoC network. It reads the log through the bundle's own profile, and only the sensor's offset from the filter.


def soc_tokens(calls):
    """The latest token of each window. The log is short, so the network has been asked at every span."""
    estimator = Estimator(load_cell(bundle=V1 / "bundle"))
    calls.clear()
    for sample in read_log(SOC / "drive.csv"):
        estimator.step(sample)
    return np.array([call["tokens"][-1] for call in calls if "tokens" in call])


def test_a_version_1_soc_network_gets_the_same_inputs(monkeypatch):
    wanted = np.load(SOC / "tokens.npy")
    tokens = soc_tokens(spy_on_networks(monkeypatch))
    # How often it is asked is the estimator's choice.
    apart = np.abs(tokens[:, None] - wanted).max(axis=2).min(axis=1)
    assert len(tokens) >= 5 and apart.max() < 0.01


# The live EoD network. It reads the filter's state, which a later release may estimate better.

# By log: the cell, and the times at which it is asked.
EOD_CASES = {
    "steady": ({"name": "samsung-30t", "cutoff_v": 3.0}, [340, 3000, 8780, 10_500, 19_500, 27_000, 35_200, 37_400]),
    "drives": ({"name": "panasonic-18650pf", "cutoff_v": 3.1}, [1200, 2400, 8400, 9300]),
    "pulses": ({"chemistry": "lfp", "capacity_ah": 2.3, "cutoff_v": 2.7}, [1700, 3200, 11_200, 12_200]),
}
# By input, places on its last axis. These features follow from the log and the ratings, whatever the filter holds;
MEASURED = {
    "context": [0, 1, 3],
    "state": [
        *range(9, 14),
        15,
        18,
        20,
        24,
        27,
        28,
        30,
        *range(32, 37),
        38,
        39,
        51,
        *range(57, 64),
        *range(69, 73),
        74,
    ],
    "ends": [],
    "load": [0, 1],
}
# and these are its own sigmas and residuals, or small differences of its estimates. The others lie in between.
FILTERS_OWN = {"context": [2], "state": [1, 2, 3, 5, 6, 7, 8, 14, 22, 52, 73], "ends": [1, 3, 7, 8, 9], "load": [3]}


def eod_forecasts(calls):
    """A row per forecast: the network's inputs by name, the band that came of them, and what the filter held."""
    rows = []
    for log, (options, times_s) in EOD_CASES.items():
        cell = load_cell(bundle=V1 / "eod-bundle", **options)
        samples = list(read_log(EOD / f"{log}.csv"))
        asked = set(np.searchsorted([sample.time_s for sample in samples], times_s).tolist())
        for plan in (None, LoadPlan.read(EOD / "plan.csv")):
            estimator = Estimator(cell, plan=plan)
            for at, sample in enumerate(samples[: max(asked) + 1]):
                if at not in asked:
                    estimator.step(sample)
                    continue
                calls.clear()
                estimator.set_plan(plan)  # So that the forecast is made at this very sample.
                now = estimator.step(sample)
                fed = [call for call in calls if "ends" in call]
                assert fed, f"The network was not asked at {sample.time_s:g} s of {log}: {now.status}"
                eod_s = [now.eod_lo_s, now.eod_s, now.eod_hi_s]
                rows.append(fed[-1] | {"eod_s": eod_s, "filter": [now.soc_lo, now.soc, now.soc_hi]})
    return {name: np.array([row[name] for row in rows], dtype=np.float32) for name in rows[0]}


def changed_features(got, wanted, same_filter):
    """The allowances cover a filter with its noises, priors or drifts halved or doubled."""
    changed = []
    for name in MEASURED:
        assert got[name].shape == wanted[name].shape
        rows = tuple(range(wanted[name].ndim - 1))
        size = np.abs(wanted[name]).mean(axis=rows)
        allowed = 0.3 * size + 0.003
        allowed[MEASURED[name]] = 0.02 * size[MEASURED[name]] + 0.001
        allowed[FILTERS_OWN[name]] = size[FILTERS_OWN[name]] + 0.02
        apart = np.abs(got[name] - wanted[name]).mean(axis=rows)
        changed += [f"{name}[{at}]" for at in np.flatnonzero(~(apart <= (0.001 if same_filter else allowed)))]
    return changed


def test_a_version_1_eod_network_gets_the_same_inputs_and_gives_the_same_end(monkeypatch):
    with np.load(EOD / "answers.npz") as file:
        wanted = dict(file)
    got = eod_forecasts(spy_on_networks(monkeypatch))
    # While the filter estimates what it did, nothing has an excuse to differ.
    same_filter = np.allclose(got["filter"], wanted["filter"], rtol=0, atol=1e-5)
    assert changed_features(got, wanted, same_filter) == []
    # By the median, as under a dynamic load a small change may move the end to another peak.
    apart = np.median(np.abs(got["eod_s"] / wanted["eod_s"] - 1), axis=0)
    assert apart.max() < (0.001 if same_filter else 0.025)


# The networks of the second release: the GRU with no linear model, that model alone, and the decoder of raw tokens.


def fed_to_the_second_releases_networks(calls):
    """Their answers are not pinned: a pooled forecast also follows the ageing model, which may improve."""
    fed = {}
    for case in ("gru lfp", "gru nca", "early_curves"):
        calls.clear()
        life_answer(case, V2 / "bundle")
        fed |= {f"{case} {name}": values for name, values in calls[-1].items()}
    estimator = Estimator(load_cell(bundle=V2 / "bundle"))
    calls.clear()
    list(map(estimator.step, read_log(SOC / "drive.csv")))
    return fed | {f"soc {name}": values for name, values in [one for one in calls if "tokens" in one][3].items()}


def test_the_second_releases_networks_get_the_same_inputs(monkeypatch):
    fed = fed_to_the_second_releases_networks(spy_on_networks(monkeypatch))
    with np.load(V2 / "inputs.npz") as wanted:
        assert set(fed) == set(wanted)
        for name, values in fed.items():
            np.testing.assert_allclose(values, wanted[name], atol=0.01 if "soc" in name else 1e-4, err_msg=name)


# The run folders.


@pytest.mark.parametrize(
    ("bundle", "name"),
    [
        *((V1 / f"{name}-bundle", name) for name in ("eod", "curve")),
        *((V1 / "life-bundle", name) for name in ("accept", "gru", "arcana")),
        *((V2 / "bundle", name) for name in ("gru", "early_curves", "soc")),
    ],
)
def test_a_stored_run_holds_the_network_of_its_bundle(bundle, name):
    model, card, inputs = RunFolder(bundle.parent / f"{name}-run").load()
    one = {key: values[:1] for key, values in inputs.items()}
    exported = onnxruntime.InferenceSession(bundle / f"{name}.onnx").run(None, one)
    with torch.no_grad():
        outputs = model.predict({key: torch.from_numpy(values) for key, values in one.items()})
    assert card.quantity == name
    for output, wanted in zip(outputs, exported, strict=True):
        np.testing.assert_allclose(output.numpy(), wanted, atol=1e-4)


def test_a_version_1_run_that_was_stopped_half_way_goes_on_from_there(tmp_path):
    folder = RunFolder(shutil.copytree(V1 / "unfinished-run", tmp_path / "run"))
    config = folder.config()
    model = folder.begin(config)
    examples = folder.examples("simulated", lambda: pytest.fail("The stored examples were not used."))
    shares = []
    train(model, config.stages[0], examples, examples, config.seed, folder.path, lambda share, _: shares.append(share))
    assert shares[0] > 0.5 and shares[-1] == 1
