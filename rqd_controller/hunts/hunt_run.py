"""A hunt from its experiment to its folder."""

import io
import json
import zipfile
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from math import isclose
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import IO

from rqd_controller.experiment.loader import load
from rqd_controller.experiment.plan import Plan
from rqd_controller.experiment.planner import make_plan
from rqd_controller.experiment.writer import save_resolved
from rqd_controller.files.documents import dump_yaml, read_document
from rqd_controller.files.output import claim_folder, replacing, write_csv
from rqd_controller.files.wording import counted, listed
from rqd_controller.hunts import description
from rqd_controller.hunts.hunter import Hunter
from rqd_controller.hunts.options import HuntOptions
from rqd_controller.hunts.requests import TrialOutcome, TrialsRequest
from rqd_controller.hunts.result import TRIAL_COLUMNS, Findings, Hunt
from rqd_controller.hunts.scenario import AS_WRITTEN, Data
from rqd_controller.hunts.score import outcome_of
from rqd_controller.hunts.trial_process import answer_in, strain
from rqd_controller.hunts.trials import SHRINK, Find, Onlookers, Terms, Trial, Trials
from rqd_controller.judge.result import Result
from rqd_controller.pools.cluster import SchedulerLost
from rqd_controller.pools.pool import check_workers, open_pool
from rqd_controller.report.text import number, printable
from rqd_controller.runners.lifecycle import execute
from rqd_controller.runners.progress import Progress, held_back, say
from rqd_controller.schema.experiment import Experiment
from rqd_node.errors import Failure, InputError

GRACE = 2
"""The seconds in which a trial that is stopped must remove its folder."""
FEW_TRIALS = 50
"""A search of fewer trials has hardly begun."""


def run_hunt(
    experiment: Experiment,
    out: Path | None,
    options: HuntOptions,
    *,
    workers: int | None,
    scheduler: str | None,
    began: float,
    talk: bool,
) -> tuple[Hunt, int]:
    """The hunt, and the signal that cut it short, or 0. A budget of time counts from `began`."""
    check_workers(workers)
    if workers and scheduler:
        raise InputError("a scheduler has workers of its own. Give `workers` or `scheduler`, not both.")
    plan = make_plan(experiment)
    budget = options.budget
    with TemporaryDirectory(prefix="rqd-hunt-") as packed, TemporaryFile("w+", encoding="utf-8") as log:
        data, files = _pack(experiment, Path(packed))
        hunter = Hunter(data, Path(packed), plan, options)
        terms = Terms(data, files, options.aim, strain(plan), budget, began)
        folder = claim_folder(out)
        if budget.is_time:
            progress = Progress(int(budget.seconds), "seconds", talk)
        else:
            progress = Progress(len(hunter.entries) + int(budget.trials), "trials", talk)
        ending = None
        with (
            open_pool("rqd_controller.hunts.trial_process:answer", GRACE, workers, scheduler) as pool,
            held_back() as interruption,
            closing(progress),
        ):
            if talk:
                for note in plan.notes:
                    say(printable(f"rqd: warning: {note}"))
                say(f"Hunting for the worst {options.aim} with a budget of {budget}, into {folder}")
            trials = Trials(
                terms, pool, Onlookers(interruption, progress, partial(_keep, folder, terms, talk), log)
            )
            try:
                hunter.run(trials)
            except SchedulerLost:
                ending = f"The cluster at {scheduler} was lost, so the hunt ended early."
        if trials.worst is None:
            raise _nothing(hunter.listing[AS_WRITTEN], options.aim, ending, interruption.signal)
        if interruption.signal:
            ending = ending or "The hunt was interrupted."
        confirming = execute(load(folder / "worst.yaml"), folder / "run", real=False, report=True, talk=False)
        is_whole = not confirming.signal
        findings = _findings(hunter, trials, options, plan, confirming.result, is_whole, ending, Path(packed))
        hunt = _publish(folder, findings, confirming.result, hunter, log)
    return hunt, interruption.signal or confirming.signal


def _pack(experiment: Experiment, folder: Path) -> tuple[Data, bytes]:
    """Save the experiment in `folder`. Returns it as data, and a zip archive of it and of what it names."""
    save_resolved(experiment, folder)
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as files:
        for path in sorted(folder.rglob("*")):
            files.write(path, path.relative_to(folder))
    return read_document(folder / "experiment.yaml").data, archive.getvalue()


def _keep(folder: Path, terms: Terms, talk: bool, find: Find) -> None:
    """Write worst.yaml, so that it is there however the hunt ends."""
    if not (folder / "experiment.yaml").exists():
        zipfile.ZipFile(io.BytesIO(terms.files)).extractall(folder)
    with replacing(folder / "worst.yaml") as draft:
        heading = f"# The worst {terms.aim} that `rqd hunt` found: {find.figure:.6g}. It is no bound.\n"
        draft.write_text(heading + dump_yaml(find.scenario.applied_to(terms.data)), encoding="utf-8")
    if talk and find.trial.stage != SHRINK:
        say(printable(f"Worst so far: {number(find.figure)}, with {find.trial.scenario}"))


def _nothing(first: Trial | None, aim: str, lost: str | None, signal: int) -> BaseException:
    """What to raise when no trial has a figure."""
    if lost:
        return Failure(lost)
    if signal or first is None:
        return KeyboardInterrupt()
    if first.error:
        return InputError(first.error)
    return InputError(
        f"{aim} cannot be worked out for this experiment. Choose another --aim, as disagreement."
    )


def _findings(
    hunter: Hunter,
    trials: Trials,
    options: HuntOptions,
    plan: Plan,
    result: Result,
    is_whole: bool,
    ending: str | None,
    folder: Path,
) -> Findings:
    """`result` is the run of worst.yaml, which was interrupted unless it `is_whole`."""
    worst = trials.worst
    terms = trials.terms
    assert worst
    repeated = outcome_of(result, terms.aim) if is_whole else TrialOutcome()
    confirmed = repeated.figure is not None and isclose(repeated.figure, worst.figure, rel_tol=1e-6)
    figure = worst.figure if repeated.figure is None else repeated.figure
    without_lies = None
    if is_whole:
        scenarios = [worst.scenario.without_lies()]
        request = TrialsRequest(
            experiment=terms.data, scenarios=scenarios, aim=terms.aim, strain=terms.strain
        )
        without_lies = answer_in(folder, request).outcomes[0].figure
    figures = {name: trial and trial.figure for name, trial in hunter.listing.items()}
    by_kind = sorted(trials.worst_by_kind.items(), key=lambda each: -each[1].figure)
    tuned = [find for _, find in by_kind if len(find.scenario.settings) == len(options.tune) > 0]
    return Findings(
        aim=terms.aim,
        figure=figure,
        harm=worst.harm if repeated.harm is None else repeated.harm,
        policy_loss=result["policy_loss"] if is_whole else None,
        verdict=result.verdict,
        description=description.describe(worst.scenario, plan),
        liars=worst.scenario.liars,
        catalogue=figures,
        catalogue_worst=next(name for name, each in figures.items() if each == trials.floor),
        budget=str(terms.budget),
        trials=trials.count,
        seed=hunter.seed,
        vary=sorted({*options.vary}),
        shrunk=hunter.shrunk,
        interrupted=bool(ending),
        confirmed=confirmed,
        notes=[
            *filter(None, [ending]),
            *description.on_breach(result),
            *_notes(hunter, trials, is_cut_short=bool(ending), confirmed=confirmed),
            *description.on_ceiling(hunter.ceiling, hunter.why_no_ceiling(), figure),
            description.NO_BOUND,
        ],
        without_lies=without_lies,
        added=None if without_lies is None else figure - without_lies,
        ceiling=hunter.ceiling,
        families={kind: find.figure for kind, find in by_kind},
        tuned={"settings": tuned[0].scenario.settings, "figure": tuned[0].figure} if tuned else None,
    )


def _notes(hunter: Hunter, trials: Trials, is_cut_short: bool, confirmed: bool) -> Iterator[str]:
    assert trials.worst
    if missing := [name for name, trial in hunter.listing.items() if trial is None]:
        yield f"The catalogue did not get to {listed(missing)}. Raise the budget, or shorten the run."
    elif not (hunter.shrunk or is_cut_short):
        yield "The budget ran out while shrinking, so some of this may not be needed."
    if trials.terms.budget.is_time and trials.spent < FEW_TRIALS and not is_cut_short:
        yield (
            f"The time sufficed for only {counted(trials.spent, 'trial')} beyond the catalogue, since a part "
            "of it is kept for the confirming run and the pages. A longer hunt may well find worse."
        )
    if crash := trials.first_crash:
        yield (
            f"{counted(trials.crashes, 'trial')} crashed, which may be a hole too. "
            f"The first was {crash.scenario}: {crash.error}"
        )
    if not confirmed:
        yield (
            f"The last run did not repeat the trial's {number(trials.worst.figure)}. Either it was "
            "interrupted, or a plug-in draws its own random numbers or mixes the trials of a batch."
        )
    if trials.worst.trial.needs_events:
        yield "Timing plays a part in it, so `rqd run` may give another figure."


def _publish(folder: Path, findings: Findings, result: Result, hunter: Hunter, log: IO[str]) -> Hunt:
    from rqd_controller.hunts.page import write_hunt_report

    summary = findings.model_dump()
    with replacing(folder / "hunt.json") as draft:
        draft.write_text(json.dumps(summary, indent=2, ensure_ascii=False), "utf-8", "backslashreplace")
    log.seek(0)
    rows = ([trial[key] for key in TRIAL_COLUMNS] for trial in map(json.loads, log))
    write_csv(folder / "trials.csv", TRIAL_COLUMNS, rows)
    hunt = Hunt(folder, summary, result, hunter.listing)
    write_hunt_report(hunt)
    return hunt
