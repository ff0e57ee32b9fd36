"""The README and the docs: their examples run, and their links lead somewhere."""

import re
from pathlib import Path

import pytest

from benchmarks.studies.readme import run_example

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


COMPILE_AT_LENGTH = (
    "alignment.md",
    "ensembles.md",
    "problems.md",
    "projections.md",
    "tutorial-model.md",
)


def examples(page):
    return re.findall(
        r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page, id=page.name, marks=[pytest.mark.slow] * (page.name in COMPILE_AT_LENGTH)
        )
        for page in PAGES
        if examples(page)
    ],
)
def test_the_examples_run_from_top_to_bottom(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for number, example in enumerate(examples(page), 1):
        exec(compile(example, f"{page.name}, example {number}", "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    text = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.slow
def test_the_readmes_real_region_has_members_around_its_fitted_answer(data):
    example = run_example()
    problem, counts = example["problem"], example["counts"]
    assert example["converged"].all()
    fitted = float(problem.totals(problem.fit(), example["wanted"]).sum())
    assert counts.sum(axis=1).mean() == pytest.approx(fitted, rel=0.01)
    # Scaling the whole census scales the answer (Euler's theorem).
    assert example["slopes"] @ problem.targets == pytest.approx(fitted, rel=1e-6)
