import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_examples_run_and_print_what_their_comments_say(page, tmp_path, monkeypatch, capsys):
    """A page's examples share one namespace. A comment after `print(...)` starts with the line that it prints."""
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in blocks(page, "python"):
        exec(block, namespace)
        printed = capsys.readouterr().out.splitlines()
        for promised in re.findall(r"^print\(.*\)  # ([^:\n]*)", block, re.M):
            assert promised in printed


def test_the_reference_is_that_of_the_docstrings():
    """If not, run docs/make_reference.py."""
    script = runpy.run_path(str(ROOT / "docs/make_reference.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["page"]()


def test_the_manuals_commands_run(command, B, tmp_path):
    frame = pd.DataFrame({"a": B[:, 0], "b": np.random.default_rng(1).normal(size=600), "count": np.arange(600) % 3})
    for name in ("data.csv", "new.csv"):
        frame.to_csv(tmp_path / name, index=False)
    lines = blocks(ROOT / "docs/command.md", "sh")[0].splitlines()
    assert [command(*shlex.split(line, comments=True)[1:])[0] for line in lines] == [0] * len(lines)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, section in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        if section:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert section in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
