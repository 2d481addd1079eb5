"""The manual's examples, run in order as a reader would."""

import re
import shlex
import shutil

from support import ROOT

from osmoscale.training.campaign import Campaign
from osmoscale.training.config import read_config

PAGES = sorted((ROOT / "docs").glob("*.md"), key=lambda page: (page.stem != "getting-started", page.stem))


def test_the_examples_run(tmp_path, monkeypatch, cli, client, no_report):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "cluster", "cluster")
    ran = 0
    for page in PAGES:
        names = {"__name__": "__main__"}
        for kind, code in re.findall(r"```(toml|sh|python)\n(.*?)```", page.read_text(), re.DOTALL):
            if kind == "toml":
                path = tmp_path / ("small.toml" if page.stem == "getting-started" else "example.toml")
                path.write_text(code)
                Campaign.from_config(read_config(path))
            elif kind == "python":
                exec(compile(code, page.name, "exec"), names)
            for line in code.splitlines() if kind == "sh" else ():
                program, *arguments = shlex.split(line)
                if arguments[0] in ("train", "validate") and "--cluster" not in arguments:
                    arguments += ["--scheduler", client.scheduler.address]  # spares starting workers
                status, _, err = cli(*arguments)
                assert (program, status) == ("osmoscale", 0), err
            ran += 1
    assert ran >= 12
