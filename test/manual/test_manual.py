"""The manual's examples run, and what it points at exists."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", ["README.md", "docs/contributing.md", "docs/library.md"])
def test_the_example_prints_what_its_comment_says(page, capsys):
    examples = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S)
    assert examples
    for code in examples:
        exec(code, {})
        assert capsys.readouterr().out.strip() == code.rsplit("# ", 1)[1].strip()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_method_names_code_that_exists():
    text = (ROOT / "docs/method.md").read_text()
    named = re.findall(r"(?:`([\w.]+)` in )?`(core/[\w/]+\.py)`", text)
    assert len(named) > 8
    for name, path in named:
        assert name.split(".")[0] in (ROOT / "nfisam_ros" / path).read_text()
