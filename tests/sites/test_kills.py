"""Short runs of benchmarks/faults.py, which checks its own results."""

import subprocess
import sys

from support import ROOT


def test_kills_lose_nothing():
    script = [sys.executable, ROOT / "benchmarks" / "faults.py", "--kills", "4", "--sites", "local"]
    result = subprocess.run(script, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "4 kills" in result.stdout, result.stdout + result.stderr


def test_sick_workers_and_bad_rows_change_no_rom():
    script = [sys.executable, ROOT / "benchmarks" / "faults.py", "--campaigns", "3"]
    result = subprocess.run(script, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "3 campaigns" in result.stdout
