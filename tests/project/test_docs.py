"""The manual's examples run, and its references are complete."""

import argparse
import re
import shlex
from dataclasses import fields
from pathlib import Path

import pytest

import steadystem
from steadystem import Settings, io
from steadystem.cli import build_parser

ROOT = Path(__file__).parents[2]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXTS = {name: path.read_text("utf-8") for name, path in PAGES.items()}


def blocks(page, language):
    return re.findall(rf"^```(?:{language})\n(.*?)^```", TEXTS[page], re.DOTALL | re.MULTILINE)


def links(page):
    """The file and the heading of each link within the manual. Either may be empty."""
    return re.findall(r"""(?:\]\(|src=")(?!\w+:)([^)#"\s]*)#?([^)"\s]*)""", TEXTS[page])


def anchors(page):
    headings = re.findall(r"^#+ (.*)", TEXTS[page], re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_python_examples_run(page, tmp_path, monkeypatch):
    """The blocks of a page share a namespace, and a folder that holds series.tif."""
    monkeypatch.chdir(tmp_path)
    io.write_tiff("series.tif", steadystem.simulate(shape=112).series.frames, (0.02, 0.02))
    namespace = {}
    for block in blocks(page, "python"):
        if "import atomap" in block:
            pytest.importorskip("atomap")
        exec(compile(block, page, "exec"), namespace)
    assert "steadystem" in "".join(blocks(page, "python"))
    if "sublattice" in namespace:
        atoms, sublattice = steadystem.load("results").atoms, namespace["sublattice"]
        assert sublattice.y_position == pytest.approx(atoms.positions[:, 0], abs=0.5)
        assert sublattice.x_position == pytest.approx(atoms.positions[:, 1], abs=0.5)


@pytest.mark.parametrize("page", PAGES)
def test_commands_parse_and_links_lead_somewhere(page):
    for block in blocks(page, "sh|bash|console"):
        for line in re.findall(r"^(?:\$ )?steadystem (.*)", block.replace("\\\n", ""), re.M):
            if "--help" not in line and "--version" not in line:
                assert build_parser().parse_args(shlex.split(line, comments=True)).run
    for target, heading in links(page):
        path = PAGES[page].parent / (target or page)
        assert path.exists(), target
        assert not heading or heading in anchors(path.name), f"{target}#{heading}"


def test_every_page_and_picture_is_linked_to():
    assert set(PAGES) - {Path(target).name for target, _ in links("README.md")} <= {"README.md"}
    linked = {Path(target).name for page in PAGES for target, _ in links(page)}
    assert {path.name for path in ROOT.glob("docs/images/*")} <= linked


def test_every_public_name_is_documented():
    assert [name for name in steadystem.__all__ if f"`{name}" not in TEXTS["python.md"]] == []


def test_settings_examples_are_read(tmp_path):
    for block in blocks("settings.md", "toml"):
        (tmp_path / "s.toml").write_text(block, "utf-8")
        assert io.read_settings(tmp_path / "s.toml") != Settings()


def test_every_setting_and_choice_is_documented():
    for spec in fields(Settings):
        (row,) = re.findall(rf"^\| `{spec.name}` .*", TEXTS["settings.md"], re.M)
        assert all(f"`{choice}`" in row for choice in spec.metadata.get("choices", ())), row


def test_every_flag_is_documented():
    actions = build_parser()._actions
    (commands,) = (action for action in actions if isinstance(action, argparse._SubParsersAction))
    settings = {spec.name for spec in fields(Settings)}
    manual = "".join(TEXTS.values())
    for parser in commands.choices.values():
        flags = [
            a.option_strings[-1]
            for a in parser._actions
            if a.option_strings and a.dest not in settings
        ]
        assert [flag for flag in flags if flag not in manual] == []


def test_the_version_is_the_same_everywhere():
    assert f"\nversion: {steadystem.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
