"""The README's and the guides' own code, and the examples, run in an empty folder."""

import csv
import json
import re
import runpy
import shlex
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
NOTEBOOK = ROOT / "docs/tutorial.ipynb"


def blocks(page):
    return re.findall(r"^```(sh|python|toml)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda p: p.name)
def test_code_blocks_run_in_order(page, nfma, in_this_process):
    from nfma_core.scenario import Scenario
    from nfma_hardware import Rig

    matplotlib.use("agg")
    namespace = {}
    for language, code in blocks(page):
        if language == "python":
            exec(code, namespace)
        elif language == "toml" and "[vary]" in code:
            Path("study.toml").write_text(code)
        elif language == "toml" and "[band]" in code:
            named = re.match(r"# (\S+\.toml)", code)
            name = named[1] if named else "scenario.toml"
            Path(name).write_text(code)
            assert Scenario.load(name).with_paths().users
        elif language == "toml":
            Path("rig.toml").write_text(code)
            assert Rig.load("rig.toml").antennas
        else:
            for line in code.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                result = nfma(*arguments)
                assert (program, result.code) == ("nfma", 0), (line, result.err)
    if Path("cases.csv").exists():  # a sweep exits with 0 even if its cases fail
        with Path("cases.csv").open() as table:
            assert {row["error"] for row in csv.DictReader(table)} == {""}


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
def test_the_tutorial_shows_what_it_says():
    matplotlib.use("agg")
    names = {}
    for cell in json.loads(NOTEBOOK.read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    names["plt"].close("all")
    levels = {name: gain.level_db for name, gain in names["report"].gains.items()}
    assert names["arc"].objective > 0.9999
    assert levels.pop("movable") > max(levels.values()) + 3


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    """Also on the pages that Sphinx does not build. None may need the network to be checked."""
    text = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.S)
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


EXPECTED = {
    "optimise.py": r"Adam: (0\.999|1\.000)",
    "train_network.py": r"spread array +1[01]\..*untrained network +1[0-2]\..*\nnetwork +1[56]\.",
    "dry_run.py": r"after reconnecting: \['middle'\].*true error: [01]\.\d um",
    "closed_loop.py": r"movable +predicted 0\.99\d+, measured 0\.99",
}


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_examples_show_what_they_promise(example, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(example), run_name="__main__")
    assert re.search(EXPECTED[example.name], capsys.readouterr().out, re.S)
