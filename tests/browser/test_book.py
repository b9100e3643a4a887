"""The book as `make book` builds it, on a desktop and on a phone."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

import agemodels as am

ROOT = Path(__file__).parents[2]
LESSONS = sorted(ROOT.glob("notebooks/[0-9]*.ipynb"))
PAPERS = sorted(ROOT.glob("paper_reproductions/*.ipynb"))
DESKTOP, PHONE = {"width": 1300, "height": 950}, {"width": 390, "height": 844}


@pytest.fixture(scope="module")
def visit(tmp_path_factory):
    """A function that opens the book's page for a source file."""
    book = tmp_path_factory.mktemp("book") / "site"
    options = ["--fail-on-warning", "--quiet", "--conf-dir", "book"]
    subprocess.run([sys.executable, "-m", "sphinx", *options, ".", book], cwd=ROOT, check=True)
    with sync_playwright() as playwright:
        program = shutil.which("chromium") or shutil.which("chromium-browser")
        browser = playwright.chromium.launch(executable_path=program)
        page = browser.new_page()

        def open_page(source, screen=DESKTOP):
            page.set_viewport_size(screen)
            page.goto((book / source.relative_to(ROOT)).with_suffix(".html").as_uri())
            page.evaluate("window.MathJax?.startup?.promise")
            return page

        yield open_page
        browser.close()


def assert_pictures_are_described(page):
    pictures = page.locator("article img").evaluate_all(
        "all => all.map(p => [p.alt, p.naturalWidth])"
    )
    assert pictures
    for description, width in pictures:
        assert " " in description and ".png" not in description and width > 0


@pytest.mark.parametrize("path", LESSONS, ids=lambda p: p.stem)
def test_a_lesson_hides_its_answers_explains_its_sliders_and_fits(visit, path):
    page, source = visit(path), path.read_text("utf-8")
    assert_pictures_are_described(page)
    assert page.locator(".note", has_text="slider").count() == source.count("@interact")
    solutions = page.locator("details", has_text="Solution").all()
    assert len(solutions) == source.count("**Exercise ")
    for solution in solutions:
        result = solution.locator(".highlight-text, img").last
        expect(result).to_be_hidden()
        solution.locator("summary").click()
        expect(result).to_be_visible()
    too_wide = "all => all.filter(e => e.scrollWidth > e.clientWidth + 2).map(e => e.textContent)"
    assert page.locator("div.math").evaluate_all(too_wide) == []


@pytest.mark.parametrize("path", PAPERS, ids=lambda p: p.stem)
def test_a_ledgers_evidence_fits_on_a_phone(visit, path):
    page = visit(path, PHONE)
    assert_pictures_are_described(page)
    evidence = page.locator(".cell_output table").last.locator("td:last-child")
    edges = evidence.evaluate_all("all => all.map(cell => cell.getBoundingClientRect().right)")
    assert 0 < min(edges) <= max(edges) <= PHONE["width"]


def test_the_home_page_leads_straight_to_the_counterexample(visit):
    page = visit(ROOT / "README.md")
    page.locator('article a[href*="seir_relapse.html#"]').first.click()
    expect(page.locator("#the-counterexample > h4")).to_be_in_viewport()


def test_the_reference_has_every_public_name(visit):
    page = visit(ROOT / "book" / "api.rst")
    names = set(am.__all__) - {"checks", "__version__"}
    assert [name for name in names if not page.locator(f'[id="agemodels.{name}"]').count()] == []
