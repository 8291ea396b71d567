"""Whether onnxruntime runs the shipped networks here."""

from collections.abc import Iterator

from bms_runtime.doctor.finding import Finding, Machine, trial
from bms_runtime.inference.backends import cores

_RUN_ALL = """
from bms_runtime.inference.bundle import SHIPPED
from bms_runtime.loading import load_bundle
print(sum(len(load_bundle(path.parent).networks) for path in SHIPPED.glob("*/manifest.json")))
"""
_FOR_NUMPY_2 = (1, 19)


def check_networks(machine: Machine) -> Iterator[Finding]:
    versions = cores.installed_versions()
    if len(versions) > 1:
        found = "onnxruntime and onnxruntime-gpu are both installed, and one hides the other."
        fix = "Uninstall both, and install the one that you want. From then on, upgrade bms-edge with --no-deps."
        yield Finding("onnxruntime", "problem", found, fix)
    if problem := cores.offline_cores_problem(machine.root / cores.CPU_FOLDER.relative_to("/")):
        found, _, fix = problem.partition(". ")
        yield Finding("cores", "problem", f"{found}.", f"{fix}.")
        if (unit := machine.unit()) is not None and not any(f"{cores.CPU_FOLDER}/present" in line for line in unit):
            fix = "Install this release's bms-edge.service, which has the BindReadOnlyPaths line."
            yield Finding("cores", "problem", "The installed service does not hide them, so it cannot start.", fix)
        return
    yield Finding("cores", "ok", "None is switched off in a way that onnxruntime minds.")
    named = " and ".join(f"{name} {number}" for name, number in versions.items()) or "onnxruntime"
    passed, said = trial(_RUN_ALL)
    if passed:
        yield Finding("onnxruntime", "ok", f"{named} gives the reference outputs of all {said} shipped networks.")
    elif any(cores.release_of(number) < _FOR_NUMPY_2 for number in versions.values()):
        fix = "Upgrade it to 1.19 or later; older ones do not import beside NumPy 2."
        yield Finding("onnxruntime", "problem", f"{named} fails: {said}", fix)
    else:
        yield Finding(
            "onnxruntime", "problem", f"{named} fails: {said}", "Install bms-edge in a new virtual environment."
        )
