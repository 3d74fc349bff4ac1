"""Act on what a node has learned so far. This runs on the board, beside the daemon or after it."""

import argparse
import itertools
import random
import time

from bed import DEGREES, Thermometer

from rqd_node import load_policy
from rqd_node.errors import InputError


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bundle", help="the node's bundle, or its state folder")
    parser.add_argument("--probe", help="the thermometer's file; without one, temperatures are made up")
    parser.add_argument("--every", type=float, default=1, help="seconds between decisions")
    parser.add_argument("--times", type=int, help="stop after this many decisions")
    arguments = parser.parse_args()
    thermometer = Thermometer(probe=arguments.probe)

    for _ in itertools.islice(itertools.count(), arguments.times):
        degrees = thermometer.degrees(random.randrange(len(DEGREES)))
        try:
            # Loaded afresh each time, because the daemon may still be learning.
            policy = load_policy(arguments.bundle)
        except InputError as error:
            print(f"{degrees:.1f} °C: rest ({error})", flush=True)
        else:
            state = policy.states[min(range(len(DEGREES)), key=lambda s: abs(DEGREES[s] - degrees))]
            print(f"{degrees:.1f} °C is {state}: {policy(state)}", flush=True)
        time.sleep(arguments.every)


if __name__ == "__main__":
    main()
