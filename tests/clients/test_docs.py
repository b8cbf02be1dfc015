"""The Python in the manual."""

import re
import subprocess
import sys
from pathlib import Path

MANUAL = Path(__file__).parents[2] / "docs/clients.md"


def test_the_examples_run(nodes):
    script = "\n".join(re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.DOTALL))
    printed = subprocess.check_output([sys.executable, "-c", script.replace("127.0.0.1:7878", nodes[0])], text=True)
    assert "[(4,)]" in printed and "tgk_edge_id" in printed
