"""The page of `--report`. Those that take the `browser` need Chromium on PATH."""

import hashlib
import json
import os
import shutil
import threading
import time
from array import array
from itertools import chain
from pathlib import Path

import pytest

import nfma_torch as nt
from nfma_cli.common import warn
from nfma_cli.report import writer
from nfma_cli.report.page import reporting
from nfma_cli.report.pictures import _draw_levels
from nfma_core.errors import NfmaError
from nfma_core.figures import new_figure

DRY = "--rig", "xy-stage", "--dry-run", "--band-ghz", "59,61,21"
MARKUP = "<img src=x onerror=alert(1)> & $x^$"
QUIET = "background-networking", "component-update", "gpu", "quic", "sync"
PHONE, LAPTOP = 360, 1366


@pytest.fixture(scope="module")
def chromium():
    from playwright.sync_api import sync_playwright

    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        assert not os.environ.get("CI"), "CI must have Chromium"
        pytest.skip("needs Chromium on PATH")
    flags = ["--no-first-run", *(f"--disable-{what}" for what in QUIET)]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=flags)


@pytest.fixture
def browser(chromium):
    """Opens a file, and fails if the page asks for anything else."""
    context, asked = chromium.new_context(offline=True), []
    context.on("request", lambda request: asked.append(request.url))

    def show(path):
        (tab := context.new_page()).goto(Path(path).resolve().as_uri())
        return tab

    yield show
    context.close()
    assert [url for url in asked if not url.endswith(".html")] == []


@pytest.fixture(autouse=True)
def quickly(monkeypatch):
    monkeypatch.setattr(writer, "_EVERY_S", 0.05)


def assert_is_whole(tab, pictures):
    assert "No picture" not in tab.inner_text("body")
    widths = tab.eval_on_selector_all("img", "all => all.map(one => one.naturalWidth)")
    assert (len(widths), min(widths) > 500) == (pictures, True)
    assert tab.locator("meta[http-equiv=refresh]").count() == 0
    tab.eval_on_selector_all("details", "all => all.forEach(one => one.open = true)")
    for width in (PHONE, LAPTOP):
        tab.set_viewport_size({"width": width, "height": 700})
        assert tab.evaluate("document.documentElement.scrollWidth") <= width


def until(is_so):
    deadline = time.monotonic() + 60
    while not is_so():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_the_page_of_a_layout_holds_what_was_printed_and_users_text_stays_text(nfma, browser):
    nt.Scenario.published(antennas=4).save(name := Path("R&amp;D $x^$.toml"))
    name.write_text(f"# </pre>{MARKUP}\n{name.read_text()}")
    done = nfma("optimize", name, "--json", "--report", "page.html")
    figures, tab = json.loads(done.out), browser("page.html")
    assert_is_whole(tab, pictures=2)
    assert tab.title() == f"nfma optimize {name}: done"
    assert tab.locator("h2").all_inner_texts() == ["Field", "Result", "Command and inputs"]
    assert f"{figures['objective']:.4f}" in tab.inner_text("#verdict")
    text = tab.inner_text("body")
    for part in (
        *(f"{rival:.6f}" for rival in figures["baselines"].values()),
        *(f"{1e3 * y:.4f}\t{1e3 * z:.4f}" for y, z in figures["positions_m"]),
        f"nfma optimize '{name}' --json --report page.html",
        f"nfma-torch {nt.__version__}",
        hashlib.sha256(name.read_bytes()).hexdigest(),
        f"# </pre>{MARKUP}",
    ):
        assert part in text


def test_the_page_of_a_loop_has_its_leads_and_its_level_over_time(nfma, browser):
    walk = "--walk-mm", "0,900,0", "--walk-every-s", 100, "--minutes", 3, "--interval-s", 60
    done = nfma("follow", *DRY, "--antennas", 4, *walk, "--report", "page.html")
    tab, lines = browser("page.html"), done.out.splitlines()
    assert_is_whole(tab, pictures=4)
    assert tab.inner_text("h1") == "nfma follow: done (simulated)"
    assert all(line in tab.inner_text("#verdict") for line in (lines[0], lines[-3]))
    assert "Level over time" in tab.locator("h2").all_inner_texts()


def test_two_steady_reference_sites_are_not_drawn_as_one_that_jumps():
    _, (ax,) = new_figure()
    visits = [[y, 0, 1, minute, 1 + y, True] for minute, y in enumerate([0, 0, 9, 9, 0])]
    _draw_levels(array("d", chain(*visits)), ax)
    assert [list(line.get_ydata()) for line in ax.lines[1:]] == [[0, 0, 0], [10, 10]]


def test_a_report_changes_no_measurement(nfma, browser):
    import nfma_calibration as rf

    assert nfma("scan", *DRY, "--grid", "3x3", "-o", "a.jsonl", "--report", "page.html").code == 0
    assert nfma("scan", *DRY, "--grid", "3x3", "-o", "b.jsonl").code == 0
    watched, alone = (rf.Scan.load(name).transmission for name in ("a.jsonl", "b.jsonl"))
    assert (watched == alone).all()
    assert_is_whole(browser("page.html"), pictures=3)


def test_an_open_browser_follows_the_job_to_its_end(nfma, browser):
    with reporting(Path("page.html"), "job", []) as page:
        page.beside(lambda _: None)(0.25)
        until(Path("page.html").exists)
        tab = browser("page.html")
        assert (tab.title(), "25%" in tab.inner_text("#verdict")) == ("job: running", True)
        warn(MARKUP)
        page.verdict = ["Finished well."]
    tab.wait_for_selector("#verdict.done", timeout=30_000)
    top = [tab.locator(part).bounding_box()["y"] for part in ("#verdict", "#warnings", "h2")]
    assert (top == sorted(top), tab.inner_text("#warnings")) == (True, f"Warning: {MARKUP}")


@pytest.mark.parametrize(
    ("error", "state", "said"),
    [
        (NfmaError("the stage stalled"), "failed", "the stage stalled"),
        (KeyboardInterrupt(), "stopped", "Interrupted"),
    ],
)
def test_a_job_that_breaks_off_says_so_and_keeps_what_it_had(nfma, error, state, said):
    def job():
        with reporting(Path("page.html"), "job", []) as page:
            page.begin()
            page.verdict = ["So far so good."]
            raise error

    with pytest.raises(type(error)):
        job()
    text = Path("page.html").read_text()
    assert all(part in text for part in (f"job: {state}", said, "So far so good."))
    assert 'http-equiv="refresh"' not in text


@pytest.mark.parametrize(
    ("draw", "said"),
    [
        (lambda ax: 1 / 0, "It failed: division by zero"),
        (lambda ax: os._exit(1), "It failed"),
        (lambda ax: time.sleep(600), "The job ended before that."),
    ],
    ids=["raises", "dies", "hangs"],
)
def test_no_picture_stops_a_job(nfma, monkeypatch, draw, said):
    if "ended" in said:
        monkeypatch.setattr(writer, "_LAST_PICTURES_S", 0.3)
    with reporting(Path("page.html"), "job", []) as page:
        page.pictures.show("field", "bad", "A picture.", draw)
    text = Path("page.html").read_text()
    assert ("job: done" in text, f"No picture: A picture. {said}" in text) == (True, True)


def test_a_page_that_cannot_be_written_stops_no_job(nfma, monkeypatch):
    writers = set()

    def full(*_):
        writers.add(threading.current_thread())
        raise OSError("no space left")

    monkeypatch.setattr(writer, "write_file", full)
    done = nfma("scan", *DRY, "--grid", "2x2", "-o", "a.jsonl", "--report", "page.html")
    assert (done.code, "not up to date: no space left" in done.err) == (0, True)
    assert threading.current_thread() not in writers


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (("--report", "page.txt"), "must end in .html"),
        (("--report", "nowhere/page.html"), "nowhere"),
        (("--report", "page.html", "-o", "page.html"), "another file"),
        (("--report", "page.html", "--grid", "many"), "--grid"),
    ],
)
def test_a_refused_command_moves_nothing_and_keeps_the_earlier_page(nfma, arguments, said):
    Path("page.html").write_text("yesterday's")
    done = nfma("run", *DRY, *arguments)
    assert (done.code, said in done.err, "Homing" in done.err) == (2, True, False)
    assert Path("page.html").read_text() == "yesterday's"
