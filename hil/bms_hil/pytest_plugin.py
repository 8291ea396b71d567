"""The fixture `bms_bench`, for a user's own tests."""

from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import Any

import pytest


@pytest.fixture
def bms_bench(tmp_path: Path) -> Callable[..., Any]:
    """Runs a scenario: a shipped one's name, a file, or TOML text. With `check`, a failure fails the test."""
    from bms_hil.bench.runner import run_scenario  # Here, so that pytest starts no slower for other projects.
    from bms_hil.bench.scenario import find_scenarios
    from bms_hil.bench.setup import Options

    numbers = count(1)

    def run(
        scenario: str | Path, *, bundle: str | Path | None = None, seed: int | None = None, check: bool = True
    ) -> Any:
        if isinstance(scenario, str) and "\n" in scenario:
            text, scenario = scenario, tmp_path / f"scenario-{next(numbers)}.toml"
            scenario.write_text(text, "utf-8")
        (path,) = find_scenarios([str(scenario)])
        result = run_scenario(path, Options(seed=seed, bundle=Path(bundle) if bundle else None))
        if check and not result.passed:
            pytest.fail("\n".join([f"The scenario {result.name} failed:", *result.failures]), pytrace=False)
        return result

    return run
