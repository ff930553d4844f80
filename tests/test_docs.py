"""The manual's code runs, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

import jaxmort as jm
from jaxmort.cli.main import _with_negative_values_joined, build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_the_python_of_each_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for number, code in enumerate(blocks(page, "python")):
        exec(compile(code, f"{page.name}, block {number + 1}", "exec"), names)
    assert names["jm"] is jm


def test_every_command_in_the_manual_parses():
    scripts = "\n".join(code for page in PAGES for code in blocks(page, "(?:sh|bash)")).replace("\\\n", " ")
    commands = re.findall(r"^(?:srun |\S+/)?jaxmort ([^|>\n]*)", scripts, re.MULTILINE)
    assert len(commands) > 10
    parser, known = build_parser()
    for command in commands:
        words = _with_negative_values_joined(shlex.split(command, comments=True))
        assert parser.parse_args(words).command in known


def test_links_lead_to_files_and_the_readme_lists_every_page():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#\s]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[2:] if f"docs/{page.name}" not in readme] == []


def test_the_reference_lists_exactly_the_public_names():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert {name for row in rows for name in re.findall(r"`jm\.(\w+)", row)} == set(jm.__all__)
    assert all(getattr(jm, name).__doc__ for name in jm.__all__)
