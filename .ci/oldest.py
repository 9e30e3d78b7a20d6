"""Print pip constraints that pin each requirement in setup.cfg to its lower bound."""

import re
from pathlib import Path

for name, version in re.findall(
    r"(?m)^\s+([\w-]+)(?:\[.*\])?>=(\S+)$", Path("setup.cfg").read_text()
):
    print(f"{name}=={version}")
