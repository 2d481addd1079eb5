"""Train a campaign. This is `osmoscale train`, as a script to hand to sbatch or mpiexec.

For example:

    python workflows/train_campaign.py workflows/paper.toml --out runs/paper --workers 2
"""

import sys

from osmoscale.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
