"""Random experiments in the simulator, which test what rqd promises. Of every five cases:

- Two have F-local liars and any faults, among them joins and leaves. They must pass, and replay bit for
  bit. Where the array engine fits, it must write what the event simulator does.
- One is run whole, and again in parts with `continue_from`. Both must end with the same bits and figures.
- One is checked first. If `rqd check` guarantees agreement, a longer run must have less disagreement.
- One has more liars than F allows. The judge must agree with a loop in extended arithmetic on whether the
  envelope was left.

python tests/runners/campaign.py --cases 10000
python tests/runners/campaign.py --seed 17 --keep /tmp/case-17
"""

import argparse
import signal
import sys
import traceback
from collections import Counter
from math import isclose
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

from rqd_controller import check, simulate
from rqd_controller.experiment.run_folder import RunFolder
from rqd_controller.judge.judge import judge

sys.path.insert(0, str(Path(__file__).parents[1]))
from runners.campaign_cases import experiment, in_parts, near_agreement, of_length, overrun
from support.exact import worst_breach

SEEN = Counter()
STUCK = 60
"""Seconds of processor time, which the machine's load does not stretch. Most cases need less than one."""
EXACT_FIGURES = ("verdict", "disagreement", "q_error", "v_error", "bias", "R", "optimal_start_cost")
SOLVED_FIGURES = ("policy_loss", "policy_loss_alone", "policy_loss_centralised", "policy_loss_isolated")
"""These come from a linear solve, whose last bits depend on which policies are solved for together."""
SHORT_RUN = 20
LONGER_RUNS = (160, 1280, 10240, 81920)
"""A longer run is tried only if the disagreement has not yet halved in the one before."""


def _stuck(*_):
    raise RuntimeError("the run does not end")


def _unsound(seed, folder):
    first = simulate(experiment(seed), out=folder / "auto", report=False)
    result = judge(first.folder, replay=True)
    params = RunFolder(first.folder).plan().params
    SEEN["with features"] += params.learning is not None
    breach = 0 if params.has_envelope else None
    if (result.verdict, result.envelope_breach, result.replay["status"]) != ("pass", breach, "exact"):
        return " ".join([f"{result.verdict}:", *result.reasons, result.replay["detail"]])
    SEEN[first.engine] += 1
    SEEN["joins"] += sum(bool(node["joined_at"]) for node in result.nodes.values())
    SEEN["leaves"] += sum(node["left_at"] is not None for node in result.nodes.values())
    if first.engine == "events":
        return None
    second = simulate(experiment(seed), out=folder / "events", report=False, engine="events")
    differing = [
        key
        for key in first.curves
        if key != "seconds" and first.curves[key].tobytes() != second.curves[key].tobytes()
    ]
    if first.q.tobytes() != second.q.tobytes():
        differing.append("q")
    for one in (first, second):
        for node in one.nodes.values():
            # These depend on the clock, which the array engine does not have.
            del node["waited"], node["bytes_sent"]["controller"]
            node["rejected"].pop("late", None)
    differing += [
        key for key in first.summary if key not in ("seconds", "engine") and first[key] != second[key]
    ]
    return differing and f"The engines differ in {differing}."


def _misjudged(seed, folder):
    drawn = overrun(seed)
    result = judge(simulate(drawn, out=folder, report=False).folder, replay=True)
    share = worst_breach(RunFolder(folder).plan(), lambda liar, _: drawn["nodes"][liar]["attack"]["value"])
    # Between these two, 64-bit arithmetic cannot tell.
    truth = "fail" if share > 1e-11 else "pass" if share < 1e-30 else "within rounding"
    SEEN[f"overrun: {truth}"] += 1
    if truth not in (result.verdict, "within rounding") or result.replay["status"] != "exact":
        return f"The envelope was left by a share of {share:.3g}, but: {result.verdict}, {result.replay}"
    return None


def _broken_by_parts(seed, folder):
    drawn, lengths = in_parts(seed)
    whole = simulate(drawn, out=folder / "whole", report=False)
    earlier = {}
    for number, length in enumerate(lengths):
        part = simulate(of_length(drawn, length) | earlier, out=folder / f"part-{number}", report=False)
        earlier = {"continue_from": str(part.folder)}
    last = judge(part.folder, replay=True)
    SEEN["continued"] += 1
    if (last.verdict, last.replay["status"]) != ("pass", "exact"):
        return " ".join([f"The last part is {last.verdict}:", *last.reasons, last.replay["detail"]])
    differing = [key for key in EXACT_FIGURES if last[key] != whole[key]]
    differing += [
        key
        for key in SOLVED_FIGURES
        if last[key] != whole[key] and not isclose(last[key], whole[key], rel_tol=1e-9)
    ]
    if last.q.tobytes() != whole.q.tobytes():
        differing.append("q")
    return differing and f"In parts of {lengths}, the run differs from the unbroken one in {differing}."


def _broken_promise(seed, folder):
    drawn = near_agreement(seed)
    if not check(of_length(drawn, SHORT_RUN)).guaranteed:
        SEEN["agreement: not promised"] += 1
        return None

    def disagreement(length):
        result = simulate(of_length(drawn, length), out=folder / str(length), report=False)
        assert result.verdict == "pass", result.reasons
        return result.curves["disagreement"]

    # A single snapshot may be small by luck, so the short run's largest is the one to beat.
    early = disagreement(SHORT_RUN).max()
    for length in LONGER_RUNS:
        late = disagreement(length)[-1]
        if late <= early / 2:
            SEEN[f"agreement: halved by {length}"] += 1
            return None
    return (
        f"Agreement is guaranteed, but the disagreement went from {early:.3g} to {late:.3g} after {length:,}."
    )


_KINDS_OF_CASE = (_unsound, _broken_by_parts, _broken_promise, _unsound, _misjudged)


def trouble(seed, folder):
    """What is wrong with this case, or None."""
    signal.signal(signal.SIGVTALRM, _stuck)
    signal.setitimer(signal.ITIMER_VIRTUAL, STUCK)
    try:
        found = _KINDS_OF_CASE[seed % len(_KINDS_OF_CASE)](seed, folder)
        if not found:
            return None
    except Exception:
        found = traceback.format_exc()
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    return f"{found}\nRepeat it: python tests/runners/campaign.py --seed {seed} --keep /tmp/case-{seed}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0, help="of the first case")
    parser.add_argument("--cases", type=int, default=1)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="write the run folders here")
    arguments = parser.parse_args()
    failed = 0
    for done, seed in enumerate(range(arguments.seed, arguments.seed + arguments.cases), 1):
        with TemporaryDirectory() as scratch:
            if found := trouble(seed, (arguments.keep or Path(scratch)) / str(seed)):
                failed += 1
                print(found, flush=True)
        if done % 500 == 0 or done == arguments.cases:
            print(
                f"{done:,} cases, {failed:,} failed, {process_time():,.0f} s of processor time; {dict(SEEN)}",
                flush=True,
            )
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
