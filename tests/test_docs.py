"""Each page's Python blocks run in order, and print what their `# prints` comments say."""

import re

import pytest

from tests.scripts import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), flags=re.S | re.M)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_code_prints_what_the_page_says(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = []
    names = {"__name__": "page", "print": lambda *parts: printed.append(" ".join(map(str, parts)))}
    for block in blocks(page):
        printed.clear()
        exec(compile(block, str(page), "exec"), names)
        assert printed == re.findall(r"# prints (.*)", block)
        assert printed, "Each block must show a result."


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
