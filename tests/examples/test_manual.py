"""The manual's examples, run in order as a reader would."""

import shutil

from support import ROOT
from support.pages import blocks, run_commands

from osmoscale.training.campaign import Campaign
from osmoscale.training.config import read_config

PAGES = sorted((ROOT / "docs").glob("*.md"), key=lambda page: (page.stem != "getting-started", page.stem))


def test_the_examples_run(tmp_path, monkeypatch, cli, client, no_report):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "cluster", "cluster")
    ran = 0
    for page in PAGES:
        names = {"__name__": "__main__"}
        for language, code in blocks(page):
            if language == "toml":
                path = tmp_path / ("small.toml" if page.stem == "getting-started" else "example.toml")
                path.write_text(code)
                Campaign.from_config(read_config(path))
            elif language == "python":
                exec(compile(code, page.name, "exec"), names)
                ran += 1
            elif language == "sh":
                run_commands(code, cli, client)
                ran += 1
    assert ran >= 12
