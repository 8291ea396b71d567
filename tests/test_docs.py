import re

from bms_runtime import Estimate, status
from helpers import ROOT


def test_the_readme_example_runs(log, monkeypatch, capsys):
    monkeypatch.chdir(log.parent)
    log.rename("drive.bdf.csv")
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S).group(1), {})
    assert 0.9 < float(capsys.readouterr().out.split()[0]) <= 1


def test_every_output_field_and_status_is_in_the_manual():
    page = (ROOT / "docs/replay.md").read_text()
    assert [name for name in (*Estimate.__struct_fields__, *status.MEANINGS) if f"`{name}`" not in page] == []
