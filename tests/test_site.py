"""The manual as a site: ``make docs`` builds it, and it works from its files alone."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from playwright.sync_api import expect
from public_interface import public_objects
from support import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    settings = [f"BIN={Path(sys.executable).parent}", f"SITE={folder}", "MAKEFLAGS="]
    subprocess.run(["make", "-o", ".venv/has-docs", "docs", *settings], cwd=ROOT, check=True)
    return folder


def test_the_reference_has_every_public_name(site):
    text = "".join(page.read_text("utf-8") for page in site.glob("api/*.html"))
    assert [name for name in public_objects() if f'id="{name}"' not in text] == []


def test_signatures_terms_and_scripts_are_shown(site):
    def text_of(name):
        return re.sub(r"<[^>]*>", "", (site / name).read_text("utf-8"))

    assert "BatchedVecEnv(system=None, num_envs=1" in text_of("api/envs.html")
    assert "CentredVecEnv(task, " in text_of("api/neural.html")
    assert 'id="term-gap"' in (site / "glossary.html").read_text("utf-8")
    assert 'href="scripts/maskable_ppo.html"' in (site / "libraries.html").read_text("utf-8")
    assert "MaskablePPO(" in text_of("scripts/maskable_ppo.html")
    assert not (site / "_downloads").exists()


def test_no_page_loads_anything_from_another_host(site):
    loading = r'(?:src=|<link [^>]*href=|url\(|@import )["\']?(?:https?:)?//'
    files = [*site.rglob("*.html"), *site.rglob("*.css")]
    assert [file.name for file in files if re.search(loading, file.read_text("utf-8"))] == []


def test_search_finds_a_page_that_fits_a_phone(site, page):
    page.goto((site / "index.html").as_uri())
    page.get_by_placeholder("Search").fill("Whittle")
    page.keyboard.press("Enter")
    page.locator("#search-results a[href^='research.html']").first.click()
    expect(page.locator("h1")).to_contain_text("From a model to a paper")
    page.set_viewport_size({"width": 390, "height": 844})
    assert page.evaluate("document.documentElement.scrollWidth") == 390
