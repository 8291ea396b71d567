"""A pack's name where not every character will do."""

import hashlib
import re


def safe_id(name: str) -> str:
    """What stands for a name in a folder, a route or a topic."""
    if re.fullmatch(r"[A-Za-z0-9_-]+", name):
        return name
    words = "-".join(re.findall(r"[a-z0-9]+", name.lower()))[:40]
    return f"{words}-{hashlib.sha256(name.encode()).hexdigest()[:8]}".lstrip("-")
