"""Train a campaign. This is `osmoscale train`, as a script to hand to sbatch or mpiexec."""

import sys

from osmoscale.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
