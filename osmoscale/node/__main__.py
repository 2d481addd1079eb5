"""`python -m osmoscale.node SCHEDULER`: this node's workers, for the clusters that osmoscale starts."""

import argparse
import os
import sys
from pathlib import Path

from osmoscale.errors import OsmoscaleError
from osmoscale.host.runtime import RANKS_PER_SOLVE


def main() -> None:
    """Run this node's workers, in an environment without the user's Dask settings."""
    options = _parse_arguments()
    os.environ[RANKS_PER_SOLVE] = str(options.ranks)

    # Dask reads some of these while it is imported.
    dask_variables = [name for name in os.environ if name.startswith("DASK_")]
    for name in dask_variables:
        del os.environ[name]
    from osmoscale.node.workers import serve

    try:
        serve(options.scheduler, options.workers, options.memory, options.interface, options.keys, options.name)
    except OsmoscaleError as error:
        sys.exit(f"Error: {error}")


def _parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m osmoscale.node", description=__doc__)
    parser.add_argument("scheduler")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--ranks", type=int, default=1, help="that each worker leads")
    parser.add_argument("--memory", type=int, metavar="BYTES", help="of each; default: its share of the job")
    parser.add_argument("--interface", help="default: the one that leads to the scheduler")
    parser.add_argument("--keys", type=Path, metavar="FOLDER", help="default: from the environment")
    parser.add_argument("--name", help="of the workers, before their number")
    return parser.parse_args()


if __name__ == "__main__":
    main()
