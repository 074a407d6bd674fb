"""The manual's code runs, page by page, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

import fpcontrol
from fpcontrol import forms

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def samples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(samples, PAGES)), ids=lambda page: page.name)
def test_samples_run(page):
    namespace = {}
    if page.name == "festim.md":
        pytest.importorskip("festim")
    for sample in samples(page):
        exec(sample, namespace)
    reports = [value for value in namespace.values() if isinstance(value, fpcontrol.Report)]
    assert reports or page.name == "festim.md"
    for report in reports:
        assert report.changed_nodes > 0
        assert abs(report.mass_defect) < 1e-14


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            assert not anchor or anchor in anchors(path), (page, anchor)


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs/api.md").read_text()
    methods = [name for name in vars(fpcontrol.BoundPreservingStep) if name[0] != "_"]
    names = [*fpcontrol.__all__, *forms.__all__, *methods, *fpcontrol.Report.__annotations__]
    assert [name for name in names if not re.search(rf"\b{name}\b", text)] == []
