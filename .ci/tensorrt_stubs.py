"""Put TensorRT's type stubs where mypy looks for them, without TensorRT."""

import re
import subprocess
import sys
from pathlib import Path

FOLDER = Path("build/stubs")
install = ["install", "--quiet", "--no-deps", "--upgrade", "--target", str(FOLDER), "tensorrt-stubs==10.13.0.35.1"]
subprocess.run([sys.executable, "-m", "pip", *install], check=True)
# Five generated signatures, none of which we call, are not valid Python; nor do the stubs pass mypy themselves.
for path in FOLDER.rglob("*.pyi"):
    text = re.sub(r", in: ", ", inputs: ", path.read_text(encoding="utf-8"))
    text = text.replace("power: Weights = None, channel_axis: int)", "power: Weights = None, channel_axis: int = ...)")
    path.write_text(f"# mypy: ignore-errors\n{text}", encoding="utf-8")
