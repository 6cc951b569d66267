"""Every Python snippet of the README and the manual runs, and every link leads somewhere."""

import re

import matplotlib.pyplot as plt
import pytest
from pages import PAGES, ROOT, snippets
from scipy.spatial import transform

import torchrga as rga

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.mark.parametrize("page", [*filter(snippets, PAGES)], ids=lambda page: page.name)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}  # a page's snippets follow on from each other
    for snippet in snippets(page):
        if "RigidTransform" in snippet and not hasattr(transform, "RigidTransform"):
            pytest.skip("the rest of this page needs SciPy 1.16, and so Python 3.11")
        exec(compile(snippet, page.name, "exec"), names)
    plt.close("all")


@every_page
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_reference_has_every_public_name():
    modules = rga, rga.nn, rga.losses, rga.algebra, rga.kernel, rga.testing, rga.plot
    names = {name for module in modules for name in module.__all__}
    names |= {name for kind in (rga.Point, rga.Line, rga.Plane, rga.Motor) for name in dir(kind)}
    words = set(re.findall(r"\w+", (ROOT / "docs/reference.md").read_text(encoding="utf-8")))
    assert {name for name in names - words if not name.startswith("_")} == set()


@every_page
def test_links_lead_to_headings(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)", page.read_text("utf-8")):
        text = (page.parent / name if name else page).read_text("utf-8")
        headings = re.findall(r"^#+ (.*)", text.lower(), re.M)
        assert anchor in {re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings}
