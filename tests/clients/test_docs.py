"""The manual: its commands, its Python, its flags and its links."""

import itertools
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from conftest import BINARY

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])

TRADES = r"printf 'sym,price,size\nA,1.50,2\nB,2.25,1\n' | tee trades.csv corrected.csv > trades-1.csv"

# For each page whose commands need no node, what makes the files that they name.
STAND_INS = {
    "README.md": TRADES,
    "docs/agg.md": "",
    "docs/files.md": "",
    "docs/indexes.md": "backsight init",
    "docs/jobs.md": "cp docs/examples/netting/ledger.csv .; cp docs/examples/netting/reciprocity.json plan.json",
    "docs/lineage.md": r"""(echo n,from,to; seq 40 | sed 's/.*/&,job:nightly:revenue,table:report/') > jobs.csv
        backsight load jobs.csv --commit-by n""",
    "docs/loading.md": r"printf 'id\napp\n' > packages.csv; printf 'package,dependency\napp,zlib\n' > needs.csv",
    "docs/netting.md": "",
    "docs/oppset.md": r"""backsight init
        rows="SELECT DATE '2025-01-02' AS date, value::text AS sym, value AS order_id, -1 AS parent_id, 0 AS level"
        backsight sql "$rows FROM range(8)" --output pings.parquet; cp pings.parquet orders.parquet
        echo "import pandas as pd
for n in range(8): pd.DataFrame({'batch_row': [0]}).to_parquet(f'results/{n}.parquet')" > my_kernel.py; mkdir results""",
    "docs/sql.md": f"{TRADES}; echo 'SELECT * FROM trades' > report.sql",
}

# These build the product, run for ever, or need Graphviz.
LEFT_OUT = re.compile(r"^(cargo |tests/run|backsight serve ).*|\| dot .*", re.MULTILINE)


def blocks(page, language):
    return re.findall(rf"^```({language})\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def shell(folder, script):
    path = os.pathsep.join([str(BINARY.parent), str(Path(sys.executable).parent), os.defpath])
    command = ["bash", "-euo", "pipefail", "-c", script]
    pipes = {"input": "SELECT 1", "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    done = subprocess.run(command, cwd=folder, env={"PATH": path}, text=True, check=False, **pipes)
    assert done.returncode == 0, f"{script}\n{done.stdout}"
    return done.stdout


def as_pattern(shown):
    """Output that was cut short with an ellipsis stands for any output of its shape."""
    if "…" not in shown:
        return re.escape(shown)
    return re.sub(r"[0-9a-f]+…|\d+", r"\\w+", re.escape(shown))


@pytest.mark.parametrize("page", STAND_INS)
def test_the_commands_run_and_print_what_is_shown(page, tmp_path):
    (tmp_path / "docs").symlink_to(ROOT / "docs")
    with zipfile.ZipFile(tmp_path / "BTCUSDT-1m-2025-01-01.zip", "w") as dump:
        dump.writestr("BTCUSDT-1m-2025-01-01.csv", "1735689600000,1,2,1,1.5,3,1735689659999,4,5,6,7,0\n")
    shell(tmp_path, STAND_INS[page])
    examples = blocks(ROOT / page, "sh|console")
    assert examples
    for language, text in examples:
        if language == "sh":
            shell(tmp_path, LEFT_OUT.sub("", text))
            continue
        for command, shown in (step.split("\n", 1) for step in text.split("$ ")[1:]):
            if command.startswith("cat "):
                (tmp_path / command.removeprefix("cat ")).write_text(shown)
            else:
                assert re.fullmatch(as_pattern(shown), shell(tmp_path, command))


def test_the_sql_runs(tmp_path):
    shell(
        tmp_path, r"(echo n,id,price; seq 40 | sed 's/.*/&,a,&/') > prices.csv; backsight load prices.csv --commit-by n"
    )
    statements = [text for page in PAGES for _, text in blocks(page, "sql")]
    assert statements
    for text in statements:
        (tmp_path / "example.sql").write_text(text)
        shell(tmp_path, "backsight sql -f example.sql")


def test_the_python_of_the_clients_runs(nodes):
    script = "\n".join(text for _, text in blocks(ROOT / "docs/clients.md", "python"))
    printed = subprocess.check_output([sys.executable, "-c", script.replace("127.0.0.1:7878", nodes[0])], text=True)
    assert "[(4,)]" in printed and "tgk_edge_id" in printed


def test_each_flag_that_is_named_exists(tmp_path):
    flag = r"(?<![\w#-])--[a-z][a-z-]+"
    known = set(re.findall(flag, shell(tmp_path, "backsight completions bash")))
    for page in PAGES:
        prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)
        named = re.findall(r"`((?:backsight |--)[^`]*)`", prose)
        of_other_tools = {"--add-opens", "--cert", "--key", "--scale", "--rounds", "--bin"}
        of_other_tools |= {"--binary", "--old-binary", "--soak-seconds"}
        assert set(re.findall(flag, " ".join(named))) <= known | of_other_tools, page.name


def test_each_link_leads_somewhere():
    for page, link in itertools.chain.from_iterable(
        itertools.product([page], re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text())) for page in PAGES
    ):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), f"{page.name}: {link}"
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings], link
