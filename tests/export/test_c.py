"""The estimator in C. `make bench-firmware` runs it on an emulated Cortex-M4F."""

import subprocess
import zlib

import numpy as np
import pytest

from bms_bridge import Sample
from bms_bridge.serial import link
from bms_export.c_target import program
from bms_export.c_target.constants import constants_header
from bms_export.c_target.folder import SOURCES, without_network
from bms_export.c_target.gate import difference, trial_log, without_learner
from bms_export.c_target.network import network_sources
from bms_export.cli import app
from bms_export.precisions import half
from bms_hil.experiments.commuting import commuting_week, repeated
from bms_runtime import Estimator, load_cell, status
from bms_runtime.soc import tuning
from bms_training.data.corpus import Run
from helpers import ROOT, assert_refused, estimates, invoke, needs

SANITIZED = "CFLAGS=-O1 -g -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"
BLOB = ROOT / "tests/fixtures/v2/lg-hg2.blob"


def export(origin, out, *flags):
    needs("make", "cc")
    result = invoke(app, origin, "--target", "c", "--out", out, *flags)
    assert result.exit_code == 0, result.output
    return result


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder = tmp_path_factory.mktemp("c")
    export("lg-hg2", folder, "--no-network")
    program.make(folder, "all")
    return folder


def hostile_lines(rng):
    words = [
        "",
        "nan",
        "inf",
        "-inf",
        "1e308",
        "-1e308",
        "1e-320",
        "0",
        "-40",
        "4.2",
        "2.5",
        "180",
        "-180",
        "x",
        "9e12",
    ]
    lines = ["", ",,,,,,", "7" * 2000, "\0,\0"]
    for time_s in np.cumsum(10.0 ** rng.uniform(-6, 4, 1500)):
        sound = [time_s, rng.uniform(1, 4.7), rng.normal(0, 20), rng.uniform(-60, 110)]
        lines.append(",".join(rng.choice(words) if rng.random() < 0.1 else str(value) for value in sound))
    return [f"{line}\n" for line in lines]


def test_with_its_network_it_follows_python_under_the_sanitizers_and_fits_a_small_part(tmp_path, corpus):
    needs("arm-none-eabi-gcc")
    assert "passes" in export("samsung-30t", tmp_path).stdout
    program.make(tmp_path, "replay", SANITIZED)
    samples = list(Run.read(corpus / "soc/samsung_30t/10C_US06.parquet").samples())
    assert difference(tmp_path, Estimator(load_cell("samsung-30t")), samples).worst_points < 0.01

    lines = hostile_lines(np.random.default_rng(0))
    rows = [row.split(",") for row in program.run(tmp_path, "".join(lines)).splitlines()]
    assert len(rows) == len(lines) and {len(row) for row in rows} == {4}
    known = np.array([row[:3] for row in rows if row[0]], float)
    assert len(known) > 10 and (np.diff(np.c_[0 * known[:, 0], known[:, [1, 0, 2]], 1 + 0 * known[:, 0]]) >= 0).all()

    flash, static, state = program.sizes(tmp_path)
    assert flash <= 192_000 and static + state <= 5000  # The bench holds the stack to the rest of 16 kB.
    linked = subprocess.run(["arm-none-eabi-nm", tmp_path / "build/estimator.elf"], capture_output=True, text=True)
    assert "bms_graph_step" in linked.stdout
    assert not [name for name in ("malloc", "_sbrk", "__aeabi_dmul", "__aeabi_dadd") if name in linked.stdout]


def test_without_it_the_other_outputs_follow_python(small):
    cell = without_network(load_cell("lg-hg2"))
    samples = trial_log(cell)
    ours, theirs = program.replay(small, samples), estimates(cell, samples)
    # Each side keeps a safe current until the voltage has moved by 2 mV, which is 0.1 A.
    for name, tolerance in (("max_charge_a", 0.1), ("max_discharge_a", 0.1), ("resistance_ohm", 1e-5)):
        wanted = np.array([getattr(now, name) for now in theirs], float)
        assert np.nanmax(np.abs(ours[name] - wanted)) < tolerance
        assert np.mean(np.isnan(ours[name]) != np.isnan(wanted)) < 0.005 and np.isfinite(wanted).mean() > 0.85
    seen = {name for bits in ours["status"] for name in status.in_firmware(int(bits))}
    assert seen >= {status.UNREADABLE, status.SPIKE, status.TIME_LEAP, status.TIME_BACKWARDS, status.AFTER_GAP}
    assert np.isnan(ours["capacity_ah"][0]) and ours["capacity_lo_ah"][-1] < ours["capacity_hi_ah"][-1]
    hot = program.replay(small, [Sample(0, 3.7, 0, 50), Sample(1, 3.7, 0, 65), Sample(2, 3.7, 0, 150)])
    assert hot["max_charge_a"].tolist() == [0, 0, 0] and hot["max_discharge_a"].tolist() == [9, 0, 0]


def test_a_year_in_float32_ends_as_well_as_it_began(small):
    profile = load_cell("lg-hg2").profile
    week = commuting_week(profile, 10.0, np.random.default_rng(0))
    text = program.run(small, program.as_lines(repeated(week, 52)), "--state", str(small / "year.blob"))
    last = np.array([line.split(",")[:3] for line in text.splitlines()[-len(week) :]], float)
    true = week[:, 4].clip(0, 1)
    assert np.abs(last[:, 0] - true).mean() < 0.01 and np.mean((last[:, 1] <= true) & (true <= last[:, 2])) > 0.7
    covariance = np.zeros((10, 10))
    covariance[np.tril_indices(10)] = np.frombuffer((small / "year.blob").read_bytes(), "<f4", 55, 64)
    sigmas = np.sqrt(covariance.diagonal())
    assert np.linalg.eigvalsh(covariance / np.outer(sigmas, sigmas)).min() > 0


@pytest.mark.parametrize(("text", "words"), [("0,3.7,0\n1;3.7;0\n", "1 of 2 lines"), ("", "0 of 0"), ("0,3.7,0\n", "")])
def test_replay_warns_of_lines_that_it_cannot_read(small, text, words):
    warning = subprocess.run([small / "replay"], input=text, capture_output=True, text=True, check=True).stderr
    assert words in warning and bool(warning) == bool(words)


def test_a_stored_blob_opens_whole_and_a_bad_one_is_refused(small, tmp_path):
    def replay(data, lines=""):
        (tmp_path / "state").write_bytes(data)
        return program.run(small, lines, "--all", "--state", str(tmp_path / "state"))

    def sealed(data):
        return data + zlib.crc32(data).to_bytes(4, "little")

    blob = BLOB.read_bytes()
    replay(blob)
    assert (tmp_path / "state").read_bytes() == blob
    row = dict(zip(program.FIELDS, replay(blob, "0,3.9,0,25\n").split(","), strict=True))
    assert float(row["capacity_ah"]) == pytest.approx(0.95 * load_cell("lg-hg2").profile.slow_capacity_ah, rel=0.02)
    assert status.AFTER_GAP in status.in_firmware(int(row["status"]))
    for data, words in (
        (blob[:100] + b"\xff" + blob[101:], "damaged"),
        (blob[:-1], "damaged"),
        (b"", "damaged"),
        (sealed(blob[:4] + b"\2" + blob[5:-4]), "later release"),
        (sealed(blob[:8] + bytes(4) + blob[12:-4]), "another cell"),
    ):
        with pytest.raises(RuntimeError, match=words):
            replay(data)
        assert (tmp_path / "state").read_bytes() == data


def test_the_example_answers_on_the_link_protocol(small):
    pack = link.pack_frame((4, 2), (2.8, 2.8, 4.25), 0.0, (5, 20), (-20, 60, 0, 45))
    measured = link.measurement_frame(0, 1.0, 15.2, 0.0, [25.0], [3.8] * 4)
    sent = b"noise" + measured + pack + measured[:-1] + measured
    _, before, after = link.frame_finder().feed(
        subprocess.run([small / "example"], input=sent, capture_output=True).stdout
    )
    assert status.VOLTAGE_RANGE in status.in_firmware(int(link.read_answer(before)["status"]))
    wanted = estimates(without_network(load_cell("lg-hg2")), [Sample(1.0, 3.8, 0.0, 25.0)])[0].soc
    answer = link.read_answer(after)
    assert (
        answer["soc"] == pytest.approx(wanted, abs=2e-4) and answer["max_discharge_a"] == 20 and answer["soh"] is None
    )


def test_it_builds_with_cmake_and_is_small_without_the_network(small, tmp_path):
    needs("cmake", "arm-none-eabi-gcc")
    for command in (["-S", small, "-B", tmp_path], ["--build", tmp_path, "--target", "replay"]):
        subprocess.run(["cmake", *command], check=True, capture_output=True)
    assert program.run(tmp_path, "time_s,voltage_v\n0,3.8,0,\n").count("\n") == 1
    flash, static, state = program.sizes(small)
    assert flash <= 24_000 and static + state <= 1200


def test_a_pack_of_lfp_follows_python_and_only_an_export_s_own_files_are_replaced(tmp_path):
    (tmp_path / "mine.c").write_text("mine")
    assert_refused(invoke(app, "a123-26650", "--target", "c", "--out", tmp_path), "not an export's")
    (tmp_path / "exported.txt").write_text("bms_graph_step.c\n../outside\n")
    (tmp_path / "bms_graph_step.c").write_text("stale")
    result = export("a123-26650", tmp_path, "--no-network", "--series", 16, "--parallel", 3)
    assert "no learner" in result.stderr
    assert (tmp_path / "mine.c").read_text() == "mine" and not (tmp_path / "bms_graph_step.c").exists()


def test_the_gate_refuses_c_that_is_compiled_unsoundly(tmp_path, monkeypatch):
    needs("make", "cc")
    monkeypatch.setenv("CFLAGS", "-O1 -ffast-math")
    result = invoke(app, "lg-hg2", "--target", "c", "--no-network", "--out", tmp_path / "c")
    assert result.exit_code == 1 and "Nothing was written" in result.stderr and not (tmp_path / "c").exists()


def test_what_cannot_be_exported_is_named(tmp_path):
    def refused(origin, *flags_and_words):
        *flags, words = flags_and_words
        assert_refused(invoke(app, origin, "--out", tmp_path / "c", *flags), words)

    needs("make", "cc")
    refused("lg-hg3", "--target", "c", "lg-hg2")
    refused("lg-hg2", "--no-network", "go with --target c")
    refused("lg-hg2", "--target", "c", "--precision", "int8", "float32")
    refused(ROOT / "runtime/bms_runtime/bundles/eod", "--target", "c", "no cell profile")
    refused(ROOT / "tests/fixtures/v1/tensorrt-fp16", "--target", "c", "--no-network")


def test_weights_stored_in_fewer_bits_are_unpacked_into_flash(cell):
    files = network_sources(half(cell.networks["soc"].graph, "cpu")).files
    assert "_Float16" not in "".join(files.values()) and "bms_graph_step.c" in files


def test_the_constants_are_python_s(cell, monkeypatch):
    sources = [path.read_text() for path in SOURCES.glob("*.c")]
    monkeypatch.setattr(tuning, "SOC_DRIFT", 0.125)
    header = constants_header(cell, sources)
    assert "#define SOC_SOC_DRIFT 0.125f" in header and all(f"#define SOC_{name} " in header for name in tuning.TUNED)


def test_the_gate_s_python_is_the_public_estimator_for_a_fitted_oxide_cell(cell):
    samples = trial_log(cell)
    assert [now.soc for now in map(without_learner(cell).step, samples)] == [
        now.soc for now in estimates(cell, samples)
    ]
