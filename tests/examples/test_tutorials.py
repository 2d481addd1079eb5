"""Each tutorial runs in an empty folder, prints what its page shows, and draws its pictures.

With OSMOSCALE_REDRAW=1, those pictures replace the ones in the manual.
"""

import os
import re
import shutil

import pytest
from support import ROOT
from support.pages import blocks, run_commands

NUMBER = r"(?<![\w.])[-+]?\d+(?:\.\d+)?(?:e[-+]\d+)?"


def assert_says_the_same(printed, shown):
    """The same words. Numbers may differ a little between processors, and rough ones by more."""
    assert re.sub(NUMBER, "#", printed).split() == re.sub(NUMBER, "#", shown).split()
    for found, wanted in zip(re.findall(NUMBER, printed), re.findall(NUMBER, shown)):
        if re.fullmatch(r"[-+]?\d(\.\d)?e.*|[-+]0\.\d+", wanted):  # an error or a shift, with one or two digits
            assert abs(float(found)) <= 3 * abs(float(wanted)) + 0.1 * ("e" not in wanted), printed
        else:
            assert float(found) == pytest.approx(float(wanted), rel=0.1), printed


@pytest.mark.parametrize("name", ["paper-rom", "traced-cell", "own-snapshots"])
@pytest.mark.filterwarnings("error::osmoscale.OsmoscaleWarning")
def test_a_tutorial_does_what_it_says(name, tmp_path, monkeypatch, capsys, cli, client):
    page = ROOT / "docs" / "tutorials" / f"{name}.md"
    monkeypatch.chdir(tmp_path)
    for data in (ROOT / "workflows").glob("real_cell*.csv"):
        shutil.copy(data, tmp_path)

    names = {"__name__": "__main__"}
    for language, code in blocks(page):
        if language == "toml":
            (tmp_path / "cell.toml").write_text(code)
        elif language == "sh":
            run_commands(code, cli, client)
        elif language == "python":
            capsys.readouterr()
            exec(compile(code, page.name, "exec"), names)
        else:
            assert_says_the_same(capsys.readouterr().out, code)

    pictures = set(re.findall(r"\.\./images/([\w-]+\.png)", page.read_text()))
    assert pictures == {path.name for path in tmp_path.glob("*.png")}
    if os.environ.get("OSMOSCALE_REDRAW"):
        for picture in pictures:
            shutil.copy(picture, ROOT / "docs" / "images")
