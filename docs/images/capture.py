"""Draws the README's picture from two simulated runs: python docs/images/capture.py"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import rqd_controller
from rqd_controller.experiment.loading import QUICKSTART
from rqd_controller.judge.result import Result
from rqd_controller.report import history, style
from rqd_controller.report.charts import Mark
from rqd_controller.report.text import number

LIE = 1.0
LIAR = Mark("what the liar says", style.VERMILION, (6, 2, 1, 2), width=1.3)
NODES = Mark("the six regular nodes", style.BLUE, width=1.3)
DEFENCES = {"none": "Without trimming: captured", "trim": "With trimming: learning"}


def draw(axes: Axes, result: Result, title: str) -> None:
    curves = result.curves
    position, ends = curves["position"], curves["position"][[0, -1]]
    axes.fill_between(position, curves["low"][:, 0], curves["high"][:, 0], color=history.ENVELOPE.colour)
    NODES.draw_many(axes, position[None], curves["values"][:, :, 0].T)
    history.TARGET.draw(axes, ends, np.full(2, result.target[tuple(curves["pairs"][0])]))
    LIAR.draw(axes, ends, [LIE, LIE])
    axes.set(xlim=ends, xlabel="sweeps")
    axes.set_title(f"{title}\n", loc="left", weight="bold")
    verdict = f"verdict: {result.verdict}, policy loss {number(result['policy_loss'], 2)}"
    axes.text(0, 1.04, verdict, transform=axes.transAxes, color=style.MUTED)


def main() -> None:
    with style.drawing(), TemporaryDirectory() as folder:
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        panels = figure.subplots(1, 2, sharey=True)
        for axes, (defence, title) in zip(panels, DEFENCES.items(), strict=True):
            liar = {"kind": "constant", "value": LIE}
            settings = {"defence": defence, "nodes.6.attack": liar, "record.snapshots": 200}
            out = Path(folder, defence)
            draw(axes, rqd_controller.simulate(QUICKSTART, out=out, settings=settings, report=False), title)
        panels[0].set(ylabel="value of the best first move", ylim=(-1.2 * LIE, 1.2 * LIE))
        key = [NODES, LIAR, history.TARGET, history.ENVELOPE]
        handles, labels = [mark.handle() for mark in key], [mark.label for mark in key]
        figure.legend(handles, labels, loc="outside lower center", ncols=len(key))
    style.save_figure(figure, Path(__file__).with_suffix(".png"))


if __name__ == "__main__":
    main()
