"""Disturb whole campaigns at random, and check that their results do not change.

    python benchmarks/faults.py [--kills N] [--campaigns N]

Without flags, both parts run.

--kills sends SIGKILLs to workers, drivers and the S3 server, in up to four stages of each small campaign. After the
death of a worker or the server the command must finish by itself; after the driver's, the same command
must go on when run again. The sites `clients` and `s3` need root and sshfs, as `make test-sites` does.

--campaigns makes one or two of three workers sick from some stage on, and adds a bad row to some tables.
The ROM must be that of the undisturbed campaign, and only the bad row may be blamed.
"""

import argparse
import sys

from harness import ROOT, scratch

sys.path.append(str(ROOT / "tests"))  # both parts use the tests' sites
import killed_campaigns
import sick_campaigns


def main() -> None:
    """Read the flags, and run each part in a scratch folder of its own."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kills", type=int, metavar="N", help="default: 200")
    parser.add_argument("--campaigns", type=int, metavar="N", help="default: 100")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--sites", nargs="+", choices=killed_campaigns.SITES, default=list(killed_campaigns.SITES))
    options = parser.parse_args()
    if options.kills is None and options.campaigns is None:
        options.kills = 200
        options.campaigns = 100

    if options.campaigns:
        with scratch() as folder:
            sick_campaigns.run(folder, options.campaigns, options.seed)
    if options.kills:
        with scratch() as folder:
            killed_campaigns.run(folder, options.sites, options.kills, options.seed)


if __name__ == "__main__":
    main()
