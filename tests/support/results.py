"""Small results, and the means to read their files, pages and plots."""

import dataclasses
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import pp_bess_mpc as bess
from pp_bess_mpc.results.data import STEP_TABLES, TABLES
from pp_bess_mpc.results.events import EVENT_COLUMNS
from pp_bess_mpc.results.summary import summarise
from tests.support.nets import empty_net, run_quietly

ROOT = Path(__file__).parents[2]
SAMPLE = ROOT / "tests" / "samples" / "results" / "format_1"
NAMES = [
    "<script>",
    "=1+1",
    "NA",
    "007",
    "",
    "Süd 東",
    "'=x",
    "'",
    "+1",
    "-2",
    "@a",
    " =1",
    "a;=1",
    'a,"b"\r\n=c',
    "\t=1",
]
TIMES = pd.date_range("2024-10-27 01:00", periods=4, freq="h", tz="Europe/Berlin")


def feeder(kind=bess.MPCController, *arguments, **options):
    """Four hours in which PV overloads the line unless the battery charges and PV is curtailed."""
    net = empty_net()
    grid, far = (pp.create_bus(net, 0.4, name=name) for name in ("=1+1", "<script>"))
    pp.create_ext_grid(net, grid)
    pp.create_line_from_parameters(net, grid, far, 0.1, 0.2, 0.08, 0, 0.1, name="Süd")
    pp.create_load(net, far, 0.01, name="NA")
    pp.create_sgen(net, far, 0, name="007")
    bess.create_battery(net, far, 0.1, 0.02, name="_cost in $ and $^")
    ConstControl(net, "sgen", "p_mw", 0, "pv", DFData(pd.DataFrame({"pv": [0, 0.12, 0.12, 0]})))
    controller = kind(net, 60, *arguments, **options)
    run_quietly(net, range(4))
    return controller.result


def stretched(result, labels, events=()):
    """The result's steps, repeated under other labels. An event is given with its step's position."""
    index = pd.Index(list(labels), name="step", tupleize_cols=False)
    rows = np.arange(len(index)) % len(result.steps)
    frames = {name: getattr(result, name).iloc[rows].set_axis(index).copy() for name in STEP_TABLES}
    found = pd.DataFrame(list(events), columns=list(EVENT_COLUMNS)).astype({"element": "Int64", "size": float})
    found["step"] = index[found.step.to_numpy(int)]
    return dataclasses.replace(result, **frames, events=found, summary=summarise(frames, 1, {}, False), _idle=None)


def curtailment(row, element=0, size=0.001):
    return row, "curtailment", "sgen", element, size, "MW", ""


def assert_same(loaded, result):
    for name in TABLES:
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(result, name), check_exact=True, obj=name)
    assert (loaded.summary, loaded.settings, loaded.notes) == (result.summary, result.settings, result.notes)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def fail(error):
    def raising(*_):
        raise error

    return raising


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.rows, self.text, self._in_cell = set(), [], [], "", False
        self.feed(html.joinpath("report.html").read_text("utf-8") if isinstance(html, Path) else html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]
        if tag == "tr":
            self.rows.append([])
        if tag in ("td", "th"):
            self._in_cell = True
            self.rows[-1].append("")

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text += data
        if self._in_cell:
            self.rows[-1][-1] += data

    def row(self, first):
        return next(row[1:] for row in self.rows if row[0] == first)


def panel(figure, title):
    return next(ax for ax in figure.axes if ax.get_title("left").startswith(title))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def limits(ax):
    return sorted(line.get_ydata()[0] for line in ax.lines if line.get_transform() != ax.transData)


def text_of(result):
    """What `print` shows, on one line."""
    return " ".join(str(result).split())


def without_batteries(result):
    nothing = {name: pd.DataFrame(index=result.steps.index) for name in ("p_mw", "q_mvar", "soc_percent")}
    frames = {name: getattr(result, name) for name in TABLES} | nothing | {"batteries": result.batteries.iloc[:0]}
    frames["steps"] = result.steps.assign(battery_mw=0.0, stored_mw=0.0)
    costs = {key.removeprefix("cost_"): cost for key, cost in result.summary.items() if key.startswith("cost_")}
    return dataclasses.replace(result, **frames, summary=summarise(frames, 1, costs, False), _idle=None)
