import re

import pytest

from bms_runtime import Estimate, status
from helpers import ROOT


@pytest.mark.parametrize(("page", "least_soc"), [("README.md", 0.9), ("docs/python.md", 0.6)])
def test_the_python_example_runs(log, monkeypatch, capsys, page, least_soc):
    monkeypatch.chdir(log.parent)
    log.rename("drive.bdf.csv")
    exec(re.search(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S).group(1), {})
    assert least_soc < float(capsys.readouterr().out.split()[0]) <= 1


def test_every_output_field_and_status_is_in_the_manual():
    page = (ROOT / "docs/replay.md").read_text()
    assert [name for name in (*Estimate.__struct_fields__, *status.MEANINGS) if f"`{name}`" not in page] == []


def test_every_link_leads_to_a_file_and_a_heading():
    broken = []
    for page in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md")):
        for path, heading in re.findall(r"]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M) if heading and target.exists() else []
            anchors = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
            if not target.exists() or (heading and heading not in anchors):
                broken.append(f"{page.name}: {path}#{heading}")
    assert broken == []
