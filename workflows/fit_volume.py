"""Fit a cell's parameters to measured volumes. This is `osmoscale fit`, as a script.

For example:

    python workflows/fit_volume.py runs/cell/emulator.npz workflows/real_cell_volumes.csv
"""

import sys

from osmoscale.cli import main

if __name__ == "__main__":
    sys.exit(main(["fit", *sys.argv[1:]]))
