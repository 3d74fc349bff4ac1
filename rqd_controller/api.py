"""`run` and `simulate`, for Python callers."""

import os
import signal
from pathlib import Path

from rqd_controller.experiment.loading import QUICKSTART, Settings, Source, load
from rqd_controller.judge.result import Result
from rqd_controller.launch.running import carry_out

Folder = str | os.PathLike[str] | None


def run(
    source: Source | None = None, *, out: Folder = None, settings: Settings = None, report: bool = True
) -> Result:
    """Run an experiment, by default the quickstart, with one process per node. Returns when it is judged.

    `out` is a new or empty folder, by default one in ./runs. `settings` overrides keys, as in
    `{"costs.spread": 0.2}`. A mistake in the experiment raises ValueError. It may be called while an event
    loop is running.
    """
    return _carry_out(source, out, settings, report, real=True)


def simulate(
    source: Source | None = None, *, out: Folder = None, settings: Settings = None, report: bool = True
) -> Result:
    """As `run`, in this process and on a virtual clock."""
    return _carry_out(source, out, settings, report, real=False)


def _carry_out(source: Source | None, out: Folder, settings: Settings, report: bool, real: bool) -> Result:
    experiment = load(QUICKSTART if source is None else source, settings)
    folder = None if out is None else Path(out).expanduser()
    outcome = carry_out(experiment, folder, real=real, report=report, talk=False)
    if outcome.signal:
        # Now that the folder is judged, it does what it would have done.
        signal.raise_signal(outcome.signal)
    return outcome.result
