"""The judge. It reads a run folder and nothing else, and writes its findings there."""

import json
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numpy as np

from rqd_controller.experiment.plan import Plan
from rqd_controller.files.export import replacing
from rqd_controller.folder import RunFolder
from rqd_controller.graphs.wording import quoted
from rqd_controller.judge import summary
from rqd_controller.judge.case import Case
from rqd_controller.judge.curves import curves_of
from rqd_controller.judge.result import VERSION, Arrays, Result
from rqd_controller.judge.survey import Survey
from rqd_controller.judge.verdict import decide
from rqd_controller.judge.yardstick import Yardstick
from rqd_node.arrays import Floats
from rqd_node.errors import Damaged, InputError

FIGURES = (
    *("steps", "rounds", "seconds", "envelope_breach", "disagreement", "q_error", "v_error", "R"),
    *("optimal_start_cost", "policy_loss", "policy_loss_alone"),
)
_LANDMARKS = ("plan.json", "plan.npz", "result.json", "q.npz", "controller/account.json")


def judge(
    path: Path, *, replay: bool = False, plan: Plan | None = None, causes: Sequence[str] = ()
) -> Result:
    """`causes` are what a launcher knows of why the run did not finish."""
    if not any((path / name).exists() for name in _LANDMARKS):
        raise InputError(f"{path} is not a run folder. Name one that `rqd run` or `rqd collect` wrote.")
    folder = RunFolder(path)
    found: dict[str, Any] = {"version": VERSION, "verdict": "inconclusive", "reasons": [], "notes": []}
    found |= dict.fromkeys(FIGURES) | {"expect": {}, "events": [], "nodes": {}}
    arrays: dict[str, Arrays] = {}
    try:
        case = Case(folder, plan or folder.plan())
    except Damaged as error:
        found["reasons"] = [str(error)]
    else:
        if case.finished:
            case.notes += causes
        else:
            case.doubts[:0] = causes
        with np.errstate(all="ignore"):
            arrays = _find(case, found, replay)
    _store(path, found, arrays)
    return Result(path, found)


def _find(case: Case, found: dict[str, Any], replay: bool) -> dict[str, Arrays]:
    """Fill in `found`, and return the arrays of the files that are to be written."""
    lasts = {name: part.records.last for name, part in case.parts.items()}
    tallies = {name: last.tally() for name, last in lasts.items() if last}
    shape = case.plan.terms.space.shape
    finals = {name: last.table().reshape(shape) for name in case.survivors if (last := lasts[name])}
    with TemporaryFile() as scratch:
        survey = Survey(case, scratch)
        yardstick = Yardstick(case, survey)
        curves = curves_of(case, survey, yardstick, list(finals.values()), tallies)
    figures, breaches = yardstick.measure(list(finals.values())) | yardstick.alone(), dict(survey.breaches)
    tables = _tables(case, yardstick, finals)
    judged_before = _compare(case, tables)
    if replay:
        from rqd_controller.judge.replay import replay_run

        found["replay"] = replay_run(case, breaches)
    checked = bool(breaches or (survey.envelope and survey.whole))
    figures["envelope_breach"] = max(
        (b.distance for b in breaches.values()), default=0.0 if checked else None
    )
    found["verdict"], found["reasons"] = decide(case, figures, breaches)
    found |= {key: summary.finite(figure) for key, figure in figures.items()} | summary.extent(case)
    found |= {"notes": case.notes, "expect": case.plan.expect, "events": summary.events(case)}
    found["nodes"] = summary.nodes(case, tallies)
    # What an earlier judge saw is kept, in case the records have suffered since.
    if judged_before and case.doubts:
        return {}
    return {"q.npz": tables, "curves.npz": curves}


def _tables(case: Case, yardstick: Yardstick, finals: dict[str, Floats]) -> Arrays:
    world = case.plan.world
    q = np.array(list(finals.values())).reshape(-1, *world.cost.shape)
    target = np.full(world.cost.shape, np.nan) if yardstick.target is None else yardstick.target
    return {
        "nodes": np.array(list(finals), str),
        "states": np.array(world.states, str),
        "actions": np.array(world.actions, str),
        "q": q,
        "policy": yardstick.policies(q),
        "visits": yardstick.visits,
        "target": target if world.dynamics else np.where(yardstick.counts, target, np.nan),
    }


def _compare(case: Case, tables: Arrays) -> bool:
    """Whether there is a q.npz already. If so, it must say what the nodes' records say."""
    remedy = "Delete it, and `rqd judge` writes it from the nodes' records."
    try:
        with (case.folder.path / "q.npz").open("rb") as file, np.load(file) as stored:
            before = {key: stored[key] for key in tables}
        if before["nodes"].tolist() != tables["nodes"].tolist() or before["q"].shape != tables["q"].shape:
            changed = tables["nodes"].tolist() or before["nodes"].tolist()
        else:
            changed = [
                name
                for place, name in enumerate(tables["nodes"].tolist())
                if not all(np.array_equal(before[k][place], tables[k][place], True) for k in ("q", "policy"))
            ]
        # Another machine may solve for the target with other rounding errors.
        gauges = ("target", "visits")
        if not (
            changed or case.doubts or all(np.allclose(before[k], tables[k], equal_nan=True) for k in gauges)
        ):
            raise ValueError
    except FileNotFoundError:
        return False
    except (
        OSError,
        ValueError,
        LookupError,
        TypeError,
        EOFError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ):
        case.doubts.append(f"q.npz is damaged. {remedy}")
        return True
    if changed and not case.doubts:
        case.doubts.append(
            f"In q.npz, the table of {quoted(changed)} is not the one that was recorded. {remedy}"
        )
    return True


def _store(path: Path, found: dict[str, Any], arrays: dict[str, Arrays]) -> None:
    try:
        for name, content in arrays.items():
            with replacing(path / name) as draft:
                _save(draft, content)
        with replacing(path / "result.json") as draft:
            draft.write_text(json.dumps(found, indent=2, ensure_ascii=False), "utf-8", "backslashreplace")
    except InputError as error:
        # A folder on a read-only disk can still be judged.
        found["notes"].append(f"The findings are not stored: {error}")


def _save(path: Path, content: dict[str, Any]) -> None:
    np.savez(path, version=VERSION, **content)
