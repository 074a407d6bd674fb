"""The manual's code runs, page by page, and its links lead somewhere."""

import inspect
import re
from pathlib import Path

import pytest

import fpcontrol
from cases import any_linear_problem
from fpcontrol import BoundPreservingStep, forms
from reference import integral

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def samples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture
def checked_calls(monkeypatch):
    """A list of the calls. DOLFINx checks the mass of each plain one on a scalar function."""
    calls = []
    create = BoundPreservingStep.__init__
    apply = BoundPreservingStep.apply

    def created(step, *arguments, **options):
        create(step, *arguments, **options)
        step.is_plain = not options.keys() & {
            "weight",
            "conserved",
            "on_infeasible",
            "mass_tolerance",
            "measure",
        }

    def applied(step, u, *arguments, **options):
        calls.append(step)
        if not step.is_plain or "mass" in options or getattr(u, "ufl_shape", None) != ():
            return apply(step, u, *arguments, **options)
        domain = u.function_space.mesh
        before = integral(u, domain)
        size = integral(abs(u), domain)
        report = apply(step, u, *arguments, **options)
        assert (
            abs(integral(options.get("out", u), domain) - before - report.boundary_mass)
            <= 1e-13 * size
        )
        return report

    monkeypatch.setattr(BoundPreservingStep, "__init__", created)
    monkeypatch.setattr(BoundPreservingStep, "apply", applied)
    return calls


@pytest.mark.parametrize("page", list(filter(samples, PAGES)), ids=lambda page: page.name)
def test_samples_run(page, checked_calls, monkeypatch, tmp_path):
    namespace = {}
    monkeypatch.chdir(tmp_path)
    # The manual tells users of DOLFINx 0.9 to leave out the prefix.
    monkeypatch.setattr("dolfinx.fem.petsc.LinearProblem", any_linear_problem)
    if page.name == "festim.md":
        pytest.importorskip("festim")
    for sample in samples(page):
        exec(sample, namespace)
    reports = [value for value in namespace.values() if isinstance(value, fpcontrol.Report)]
    assert reports or checked_calls
    assert all(report.changed_nodes > 0 for report in reports)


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
    names = [*fpcontrol.__all__, *forms.__all__, *methods]
    assert [name for name in names if not re.search(rf"\b{name}\b", text)] == []


def test_the_docstrings_describe_every_argument_and_figure():
    for kind in (BoundPreservingStep, fpcontrol.Report, fpcontrol.LocalBounds):
        names = inspect.signature(kind).parameters
        assert [name for name in names if f" {name}: " not in kind.__doc__] == []
