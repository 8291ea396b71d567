"""The `bms-hil` command."""

import os
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np
import typer
from rich.console import Console

from bms_bridge import InputError
from bms_hil.bench.firmware import build_firmware
from bms_hil.bench.html_report import html_report
from bms_hil.bench.reports import junit_xml, tally, terminal_table
from bms_hil.bench.results import Baseline, Result
from bms_hil.bench.runner import check_scenario, run_scenario
from bms_hil.bench.scenario import find_scenarios, read_scenario, shipped_scenarios
from bms_hil.bench.setup import Options
from bms_hil.demo import run_demo
from bms_hil.experiments.service import random_service
from bms_hil.experiments.service_table import write_service_table
from bms_hil.plants.ecm_fmu.build import build_fmu
from bms_runtime import load_cell
from bms_runtime.commands.errors import CHECK_FAILED, clear_errors, new_app
from bms_runtime.commands.files import STDOUT, check_outputs, replacing, replacing_path
from bms_runtime.util.wording import printable

app = new_app("Run simulated packs against the real daemon.", "bms-hil run weak-cell --report bench.html")
_ELSEWHERE = "A daemon on another device"


@app.command(epilog="Example: bms-hil run --junit bench.xml --report bench.html")
def run(
    scenarios: Annotated[
        list[str] | None, typer.Argument(metavar="[SCENARIO]...", help="Files, folders or names. Default: the suite.")
    ] = None,
    junit: Annotated[Path | None, typer.Option(help="Write JUnit XML.")] = None,
    report: Annotated[Path | None, typer.Option(help="Write one HTML page of truth against estimate.")] = None,
    baseline: Annotated[Path | None, typer.Option(help="Also fail on figures that are worse than these.")] = None,
    save_baseline: Annotated[Path | None, typer.Option(help="Write this run's figures.")] = None,
    bundle: Annotated[Path | None, typer.Option(help="The bundle under test. The plants do not change.")] = None,
    program: Annotated[Path | None, typer.Option("--bms", help="The `bms` under test. Default: this one.")] = None,
    firmware: Annotated[
        Path | None, typer.Option(help="A folder of bms-export --target c, to run in qemu in place of the daemon.")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="In place of each scenario's own.")] = None,
    real_time: Annotated[bool, typer.Option("--real-time", help="Keep to the clock, and measure latency.")] = False,
    jobs: Annotated[int | None, typer.Option(min=1, help="Scenarios at once. Default: one per core, up to 8.")] = None,
    attach: Annotated[str | None, typer.Option(metavar="URL", help="Its address.", rich_help_panel=_ELSEWHERE)] = None,
    port: Annotated[
        str | None, typer.Option(help="Our serial port or CAN channel.", rich_help_panel=_ELSEWHERE)
    ] = None,
    can_interface: Annotated[str | None, typer.Option(help="Such as socketcan.", rich_help_panel=_ELSEWHERE)] = None,
    pack: Annotated[str | None, typer.Option(help="Which of its packs.", rich_help_panel=_ELSEWHERE)] = None,
    token_file: Annotated[Path | None, typer.Option(help="Its HTTP token.", rich_help_panel=_ELSEWHERE)] = None,
) -> None:
    """Run scenarios and judge them by their limits. The exit status is 1 if any fails."""
    with clear_errors():
        paths = find_scenarios(scenarios or [], firmware is not None)
        check_outputs([junit, report, save_baseline], [*paths, token_file])
        check_outputs([junit, report], [baseline])
        if attach and (len(paths) != 1 or bundle or program):
            raise InputError("--attach takes one scenario, and tests the daemon as it is: with no --bundle or --bms.")
        if not attach and (port or can_interface or pack or token_file):
            raise InputError("--port, --can-interface, --pack and --token-file go with --attach.")
        if firmware and (attach or bundle or program or real_time):
            raise InputError(
                "--firmware takes the daemon's place: leave out --attach, --bundle, --bms and --real-time."
            )
        if firmware:
            build_firmware(firmware)
        token = token_file.read_text().strip() if token_file else None
        given = {"attach": attach, "port": port, "can_interface": can_interface, "pack": pack, "token": token}
        options = Options(seed=seed, bundle=bundle, program=program, firmware=firmware, real_time=real_time, **given)
        paced = [check_scenario(path, options).real_time for path in paths]
        before = Baseline.read(baseline) if baseline else None
        results = _run_all(paths, options, 1 if any(paced) else jobs or min(os.cpu_count() or 1, 8))
        for result in results:
            if before and result.name not in before.figures:
                typer.echo(f"warning: {baseline} has no figures for {printable(result.name)}.", err=True)
            result.failures += before.regressions(result) if before else []
        for path, write in ((junit, junit_xml), (report, html_report), (save_baseline, Baseline.text)):
            if path:
                with replacing(path) as file:
                    file.write(write(results))
    Console().print(terminal_table(results))
    for result in results:
        for failure in result.failures + result.misses:
            typer.echo(printable(f"{result.name}: {failure}"))
    typer.echo(tally(results))
    raise typer.Exit(0 if all(result.passed for result in results) else CHECK_FAILED)


def _run_all(paths: list[Path], options: Options, jobs: int) -> list[Result]:
    results, pool = [], ProcessPoolExecutor(jobs, get_context("spawn")) if min(jobs, len(paths)) > 1 else None
    try:
        for number, result in enumerate((pool.map if pool else map)(partial(run_scenario, options=options), paths), 1):
            typer.echo(f"[{number}/{len(paths)}] {printable(result.name)}, {result.wall_s:.0f} s", err=True)
            results.append(result)
    finally:
        if pool:
            pool.shutdown(cancel_futures=True)
    return results


@app.command(epilog="Example: bms-hil show weak-cell > mine.toml")
def show(name: Annotated[str | None, typer.Argument(help="Default: list them all.")] = None) -> None:
    """List the shipped scenarios, or print one to start your own from."""
    with clear_errors():
        if name:
            return typer.echo(find_scenarios([name])[0].read_text("utf-8"), nl=False)
        for path in shipped_scenarios().values():
            typer.echo(f"{path.stem:<24}{read_scenario(path).description}")


@app.command(epilog="Example: bms-hil fmu --cell lg-hg2 --out cell.fmu")
def fmu(
    out: Annotated[Path, typer.Option(help="The FMU to write.")],
    cell: Annotated[str | None, typer.Option(help="A built-in cell.")] = None,
    bundle: Annotated[Path | None, typer.Option(help="Or a bundle with a cell profile.")] = None,
) -> None:
    """Build our thermal circuit of a cell as an FMI 2 co-simulation FMU, with its C sources inside."""
    with clear_errors():
        if cell is None and bundle is None:
            raise InputError("Choose the cell with --cell or --bundle.")
        check_outputs([out], [])
        with replacing_path(out) as path:
            build_fmu(load_cell(cell, bundle=bundle).profile, path)
        typer.echo(f"Wrote {out}.", err=True)


@app.command(epilog="Example: bms-hil simulate --chemistry lfp --set use=bus --set limit_v=3.46 --out bus.csv")
def simulate(
    chemistry: Annotated[str, typer.Option(help="Such as nmc or lfp.")],
    days: Annotated[int, typer.Option(min=1, max=730, help="How long the log is.")] = 30,
    seed: Annotated[int, typer.Option(min=0, help="Picks the pack, its use, its charger and its logger.")] = 0,
    given: Annotated[
        list[str] | None, typer.Option("--set", metavar="CHOICE=VALUE", help="In place of what is drawn. Repeatable.")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="The CSV file to write. Default: stdout.")] = None,
) -> None:
    """Write the log of a simulated car, bus or home battery in service, with its true SoC and SoH."""
    with clear_errors():
        check_outputs([out], [])
        log = random_service(np.random.default_rng(seed), chemistry, days, **dict(map(_choice, given or [])))
        with replacing(out or STDOUT) as file:
            write_service_table(log, file)
    for name, value in msgspec.structs.asdict(log.choices).items():
        typer.echo(f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={str(value).lower()}", err=True)
    flags = f"--chemistry {chemistry} --series {log.series} --capacity {log.nominal_capacity_ah:g}"
    typer.echo(f"Wrote {len(log.time_s)} rows. Replay them with {flags} --cutoff {log.cutoff_v:.2f}", err=True)


def _choice(text: str) -> tuple[str, object]:
    name, equals, value = text.partition("=")
    if not equals or name in ("rng", "chemistry", "days"):
        raise InputError(f"--set takes CHOICE=VALUE, such as use=bus, not '{text}'. Chemistry and days have flags.")
    with suppress(msgspec.DecodeError):  # What is no number, true or false is a word.
        return name, msgspec.json.decode(value, type=int | float | bool)
    return name, value


@app.command(epilog="Example: bms-hil demo --seconds 30")
def demo(
    seconds: Annotated[float, typer.Option(min=0, max=3600, help="Spread the show over this long.")] = 90,
    life_cycles: Annotated[int, typer.Option(min=10, max=500, help="Cycles in which a fifth of capacity goes.")] = 60,
    seed: Annotated[int, typer.Option(min=0, help="Picks the cell, the route and the noise.")] = 0,
) -> None:
    """Stream a simulated ageing pack through `bms run`, and show the estimates beside the truth."""
    with clear_errors():
        run_demo(seconds, life_cycles, seed, Console())
