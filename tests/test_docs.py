"""Each page's Python blocks run in order, and print what the page says.

That is in `# prints` comments, or for a table, in the text block that follows.
"""

import re

import pytest

from tests.scripts import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(?:e-?\d+)?")


def blocks(page):
    """Each block's code, and the table below it."""
    pattern = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text(), flags=re.S | re.M)


def is_same_table(printed, shown):
    """In its words, and in its figures to within the noise, which differs between builds."""
    rows = [[line for line in table.splitlines() if line.strip("-")] for table in (printed, shown)]
    # A fit's gaps and misfit are in standard errors, of which the simulation makes a fraction.
    noises = [0.3 if "gap in errors" in shown else 0.002] * len(rows[0])
    return len(rows[0]) == len(rows[1]) and all(map(is_same_row, *rows, noises))


def is_same_row(printed, shown, noise):
    words = [NUMBER.sub("#", row).split() for row in (printed, shown)]
    ours, theirs = (
        [float(n.replace(",", "")) for n in NUMBER.findall(r)] for r in (printed, shown)
    )
    noise = theirs[-1] - theirs[-2] if " to " in shown else noise
    return words[0] == words[1] and ours == pytest.approx(theirs, rel=0.02, abs=noise)


def test_a_table_that_has_changed_is_noticed():
    shown = "low  10.2  9.9 to 10.5\nIt took 1,000 evaluations."
    assert is_same_table(shown.replace("10.2", "10.43"), shown)
    for old, new in ("10.2", "11"), ("low", "top"), ("1,000", "2,000"), ("\n", "\ncost 1\n"):
        assert not is_same_table(shown.replace(old, new), shown)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_code_prints_what_the_page_says(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = []
    names = {"__name__": "page", "print": lambda *parts: printed.append(" ".join(map(str, parts)))}
    for block, table in blocks(page):
        printed.clear()
        exec(compile(block, str(page), "exec"), names)
        if table:
            assert is_same_table("\n".join(printed), table), "\n".join(printed)
        else:
            assert printed == re.findall(r"# prints (.*)", block)
    assert printed, "A page's code must end in a result."


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
