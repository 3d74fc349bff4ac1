"""`rqd-node`."""

import sys
from collections.abc import Sequence

from rqd_node.daemon.command import daemon_parser, guarded


def main(argv: Sequence[str] | None = None) -> int:
    parser = daemon_parser("rqd-node", "Run one node of an experiment.")
    parser.add_argument("--attack", metavar="KIND", help="lie with this attack: its kind, or a JSON object")
    return guarded("rqd_node.daemon.node", parser.parse_args(argv))


if __name__ == "__main__":
    sys.exit(main())
