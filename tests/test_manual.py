"""Every code block of the README and the manual runs. A page's blocks are one program."""

import re
import shlex
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
import typer

import level2
from level2.observers.training import train
from level2.scripts.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Commands that take minutes or need a screen. Here only their flags are checked; other tests run them at a small size.
TOO_LONG = ("calibrate", "check", "demo", "play", "reproduce", "sweep", "train")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def write_the_files_that_pages_name(folder):
    shutil.copy(ROOT / "tests" / "releases" / "fdf3384" / "scanned.csv", folder / "traffic.csv")
    for seed, name in enumerate(("run", "day1", "day2")):
        seen = level2.simulate("aligned", steps=20, seed=seed).observations
        level2.write_tracks(level2.Tracks.from_positions(seen), folder / f"{name}.csv")


@pytest.mark.parametrize("page", [page for page in PAGES if "```" in page.read_text()], ids=lambda page: page.name)
def test_a_page_runs(page, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_the_files_that_pages_name(tmp_path)
    monkeypatch.setattr(level2, "train", lambda model, steps, **_: train(model, steps, episodes=64, updates=2))
    names = {"__name__": "__main__"}
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), names)
    for block in blocks(page, "toml"):
        level2.Scenario(**tomllib.loads(block))
    for program, *words in filter(None, (shlex.split(line, True) for line in "".join(blocks(page, "sh")).splitlines())):
        if program == "make":
            assert f"\n{words[0]}:" in (ROOT / "Makefile").read_text()
        elif words[0] in TOO_LONG:
            typer.main.get_command(app).commands[words[0]].make_context(words[0], words[1:])
        elif "<" in words:
            assert command(*words[:-2], stdin=Path(words[-1]).read_text())
        else:
            command(*words)
    if page.name == "tutorial.md":
        assert names["result"].misunderstanding
        assert names["result"].estimate.diagonal() == pytest.approx(np.diagonal(names["beliefs"]), abs=0.05)


def test_every_link_leads_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings], (
                page,
                anchor,
            )


def test_the_reference_lists_every_public_name():
    listed = re.findall(r":: level2\.(\w+)", (ROOT / "docs" / "reference.md").read_text())
    assert sorted(listed) == sorted(level2.__all__)
