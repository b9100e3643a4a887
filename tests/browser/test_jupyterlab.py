"""A first visit to the course, in real JupyterLab: `make test-browser`.

The server listens on loopback and works on a copy. Screenshots go to ``_build/screenshots``.
"""

import json
import os
import re
import secrets
import shutil
import subprocess
import sys
import time
from pathlib import Path

import nbformat
import pytest
from internals import copy_notebooks
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from playwright.sync_api import expect, sync_playwright

ROOT = Path(__file__).parents[2]
SCREENSHOTS = ROOT / "_build" / "screenshots"
PATIENCE = 120  # seconds, against a hang
SLOW = "slow.ipynb"
WAIT = """import time, agemodels as am
am.sweep(lambda x: am.Model(["S"], []), lambda model: time.sleep(1) or 1.0, x=range(8)).sum()"""
SETTINGS = {
    "notebook-extension/tracker": {"windowingMode": "none"},  # draw the cells out of view too
    "apputils-extension/notification": {"fetchNews": "false"},
}


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    """Start JupyterLab as `make lab` does, with none of the user's own settings."""
    home = tmp_path_factory.mktemp("jupyter")
    copy_notebooks(ROOT, home / "course")
    cells = [new_markdown_cell("# A long wait"), new_code_cell(WAIT)]
    kernel = {"name": "python3", "display_name": "Python 3"}
    nbformat.write(
        new_notebook(cells=cells, metadata={"kernelspec": kernel}), home / "course" / SLOW
    )
    for name, values in SETTINGS.items():
        path = home / "config/lab/user-settings/@jupyterlab" / f"{name}.jupyterlab-settings"
        path.parent.mkdir(parents=True)
        path.write_text(json.dumps(values))
    token = secrets.token_hex()
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "JUPYTER_CONFIG_DIR": str(home / "config"),
        "JUPYTER_DATA_DIR": str(home / "data"),
        "JUPYTER_RUNTIME_DIR": str(home / "runtime"),
        "JUPYTER_TOKEN": token,
    }
    environment.pop("TQDM_DISABLE", None)
    command = [
        *(sys.executable, "-m", "jupyterlab", "--allow-root", "--no-browser", "--ip=127.0.0.1"),
        "--port=0",
        "--LabApp.default_url=/lab/tree/notebooks/index.ipynb",
        "--LabApp.extension_manager=readonly",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    ]
    with (home / "log").open("w") as log:
        server = subprocess.Popen(
            command, cwd=home / "course", env=environment, stdout=log, stderr=log
        )
    try:
        yield f"{wait_for_address(server, home / 'log')}/?token={token}"
    finally:
        server.terminate()
        server.wait(PATIENCE)


def wait_for_address(server, log):
    deadline = time.monotonic() + PATIENCE
    while server.poll() is None and time.monotonic() < deadline:
        if found := re.search(r"http://127\.0\.0\.1:[1-9]\d*", log.read_text()):
            return found[0]
        time.sleep(0.2)
    pytest.fail(f"JupyterLab did not start:\n{log.read_text()}")


@pytest.fixture(scope="module")
def page(address):
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.fail("No chromium on PATH. On Debian: apt-get install chromium")
    expect.set_options(timeout=1000 * PATIENCE)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        page = browser.new_page(viewport={"width": 1300, "height": 950})
        page.set_default_timeout(1000 * PATIENCE)
        page.goto(address)
        yield page
        browser.close()


def titled(page, title):
    return page.locator(".jp-NotebookPanel").filter(has=page.locator("h1", has_text=title))


def follow(page, link, title):
    """Go back to the index, click a link in it, and return the notebook that opens."""
    page.get_by_role("tab", name="index.ipynb").click()
    titled(page, "a short course").get_by_role("link", name=link).click()
    expect(titled(page, title)).to_be_visible()
    return titled(page, title)


def run_all(page, notebook):
    """Clear the stored outputs, so that whatever shows afterwards was computed here."""
    idle = notebook.locator('.jp-Notebook-ExecutionIndicator[data-status="idle"]')
    expect(idle).to_be_visible()
    last_prompt = notebook.locator(".jp-CodeCell .jp-InputArea-prompt").last
    choose(page, "Edit", "Clear Outputs of All Cells")
    expect(last_prompt).to_have_text("[ ]:")
    choose(page, "Run", "Run All Cells")
    errors = notebook.locator('[data-mime-type="application/vnd.jupyter.stderr"]')
    finished = last_prompt.filter(has_text=re.compile(r"\d")).or_(errors).first
    expect(finished).to_be_attached(timeout=5000 * PATIENCE)  # the solver may have to compile
    expect(idle).to_be_visible()
    choose(page, "View", "Expand All Outputs")
    assert errors.all_inner_texts() == []


def choose(page, menu, item):
    page.get_by_role("menuitem", name=menu, exact=True).click()
    page.locator(".lm-Menu").get_by_text(item, exact=True).click()


def photograph(page, subject, name):
    subject.evaluate("element => element.scrollIntoView({block: 'center'})")
    expect(subject).to_be_in_viewport()
    page.screenshot(path=SCREENSHOTS / f"{name}.png")


def assert_typeset(notebook):
    expect(notebook.locator(".jp-MarkdownCell mjx-container").first).to_be_attached()
    expect(notebook.locator(".jp-RenderedMarkdown", has_text="$")).to_have_count(0)
    assert notebook.locator("mjx-merror").all_inner_texts() == []


def open_and_run(page, path):
    """Follow the index's link to a notebook, run it, and photograph it from top to bottom."""
    title = json.loads(path.read_text("utf-8"))["cells"][0]["source"][0].strip("# \n")
    page.get_by_role("tab", name="index.ipynb").click()
    titled(page, "a short course").locator(f'a[href*="{path.name}"]').click()
    notebook = titled(page, title)
    run_all(page, notebook)
    assert_typeset(notebook)
    scroller = notebook.locator(".jp-WindowedPanel-outer")
    whole, visible = scroller.evaluate("element => [element.scrollHeight, element.clientHeight]")
    for k, top in enumerate(range(0, whole, visible)):
        scroller.evaluate(f"element => element.scrollTo(0, {top})")
        scroller.screenshot(path=SCREENSHOTS / path.stem / f"{k:02}.png")
    return notebook


def test_jupyterlab_opens_on_the_index(page):
    photograph(page, titled(page, "a short course").locator("h1"), "index")


def test_a_solution_stays_folded_after_a_run_until_clicked(page):
    notebook = follow(page, "1. Why age matters", "Why age matters")
    run_all(page, notebook)
    printed, drawn, _ = notebook.locator("details").all()
    result = notebook.get_by_text("gamma: 2.25 more days")
    for answer, solution in [(result, printed), (drawn.locator("img"), drawn)]:
        in_sight = answer.filter(visible=True)  # the cell's hidden editor has the words too
        expect(in_sight).to_have_count(0)
        solution.locator("summary").click()
        expect(in_sight).to_have_count(1)
    assert drawn.locator("img").evaluate("picture => picture.naturalWidth") > 0
    photograph(page, drawn, "solution")
    for solution in (printed, drawn):
        solution.locator("summary").click()


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/[0-9]*.ipynb")), ids=lambda p: p.stem)
def test_a_lesson_runs_and_its_slider_redraws(page, path):
    notebook = open_and_run(page, path)
    expect(notebook.locator("details pre").first).to_be_attached()
    expect(notebook.locator("details pre:visible")).to_have_count(0)
    widget = notebook.locator(".widget-interact").first
    picture = widget.locator("img")
    before = picture.get_attribute("src")
    widget.get_by_role("slider").first.press("ArrowRight")
    expect(picture).not_to_have_attribute("src", before)
    expect(picture).to_be_visible()
    photograph(page, widget, f"{path.stem}_slider")


def test_a_model_shows_typeset_equations(page):
    notebook = follow(page, "1. Why age matters", "Why age matters")
    equations = notebook.locator(".jp-RenderedLatex mjx-container")
    photograph(page, equations, "equations")
    expect(equations.locator("mjx-merror")).to_have_count(0)


def test_the_ledger_is_a_table_of_verdicts(page):
    notebook = follow(page, "8. Your own paper", "Your own paper")
    ledger = notebook.locator(".jp-OutputArea table", has_text="Theorem 2")
    expect(ledger.get_by_role("row").filter(has_text="Equation 3")).to_contain_text("corrected")
    photograph(page, ledger, "ledger")


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("paper_reproductions/*.ipynb")), ids=lambda p: p.stem
)
def test_a_paper_runs_to_its_ledger(page, path):
    ledger = open_and_run(page, path).locator(".jp-OutputArea table").last
    expect(ledger).to_contain_text("holds")
    expect(ledger.get_by_role("cell", name="failed", exact=True)).to_have_count(0)


def test_a_progress_bar_shows_and_leaves_nothing(page, address):
    page.goto(address.replace("/?", f"/lab/tree/{SLOW}?"))
    notebook = titled(page, "A long wait")
    expect(notebook.locator('.jp-Notebook-ExecutionIndicator[data-status="idle"]')).to_be_visible()
    choose(page, "Run", "Run All Cells")
    outputs = notebook.locator(".jp-OutputArea")
    expect(outputs).to_contain_text("/8")
    photograph(page, outputs, "waiting")
    expect(outputs).to_contain_text("8.0")
    expect(outputs).not_to_contain_text("/8")
    expect(notebook.locator('[data-mime-type="application/vnd.jupyter.stderr"]')).to_have_count(0)
    photograph(page, outputs, "waited")
