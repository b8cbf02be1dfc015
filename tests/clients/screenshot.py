"""Makes docs/lineage.png from the demo's store. Build first, and run it with the Python that tests/tools sets up."""

import subprocess
import tempfile
from pathlib import Path

from browser import chromium, settle
from conftest import BINARY, place, serving

PICTURE = Path(__file__).parents[2] / "docs/lineage.png"

with tempfile.TemporaryDirectory() as scratch:
    subprocess.run([BINARY, "demo", "--keep", "demo"], check=True, **place(scratch))
    with serving(Path(scratch, "demo"), 1) as nodes, chromium() as browser:
        page = browser.new_page(viewport={"width": 1360, "height": 620}, device_scale_factor=1.5)
        page.goto(f"http://{next(iter(nodes))}/?id=position:BIRCH&snapshot=2")
        settle(page)
        page.get_by_role("button", name="trade:217b").click()
        page.locator("#details").get_by_text("price").wait_for()
        page.mouse.move(0, 0)
        page.screenshot(path=PICTURE, animations="disabled")
