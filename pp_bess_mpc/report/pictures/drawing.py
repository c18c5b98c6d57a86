"""The grid as shapes on a canvas, for the report's SVG."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex

from pp_bess_mpc.report.pictures.placing import MARGIN, NAMED, WIDTH, place_buses, place_labels
from pp_bess_mpc.report.wording import amount, connection, number, shortened
from pp_bess_mpc.results.data import RunData
from pp_bess_mpc.results.phases import by_phase, is_three_phase

_NARROWEST_PU = 1e-3
_MARKED = ("undervoltage", "overvoltage", "unbalance", "overload")


def _colour(share: float) -> str:
    """From -1 at the lower limit to 1 at the upper one."""
    return "#ffffff" if np.isnan(share) else to_hex(colormaps["coolwarm"]((np.clip(share, -1, 1) + 1) / 2))


def _passed(result: RunData, table: str) -> set[int]:
    """The elements that violated a limit. They are read from the events, since a schedule may have changed it."""
    events = result.events
    return set(events.element[events.kind.isin(_MARKED) & (events.table == table)])


def _voltages(result: RunData, buses: pd.DataFrame) -> pd.DataFrame:
    """A bus's worst voltage is the one farthest from the middle of its band, on any phase."""
    vm_pu = pd.concat(by_phase(result, "vm_{}_pu") or [result.vm_pu], ignore_index=True).reindex(columns=buses.index)
    low, high = vm_pu.min(), vm_pu.max()
    floor, ceiling = (buses[name].where(np.isfinite(buses[name])) for name in ("min_vm_pu", "max_vm_pu"))
    floor, ceiling = floor.fillna(0.9), ceiling.fillna(1.1)
    middle, half = (floor + ceiling) / 2, ((ceiling - floor) / 2).clip(lower=_NARROWEST_PU)
    worst = low.where(middle - low > high - middle, high)
    passed = buses.index.isin(_passed(result, "bus"))
    return buses.assign(low=low, high=high, worst=worst, share=(worst - middle) / half, passed=passed)


def _phase_tips(result: RunData, buses: pd.DataFrame) -> dict[int, list[str]]:
    """By bus: a line for each phase's voltages, and one for the unbalance."""
    if not is_three_phase(result):
        return {}
    ranges = {phase: (vm_pu.min(), vm_pu.max()) for phase, vm_pu in by_phase(result, "vm_{}_pu").items()}
    unbalance, tips = result.unbalance_percent.max(), {}
    for bus, limit in buses.max_unbalance_percent[buses.low.notna()].items():
        tips[bus] = [f"{phase}: {low[bus]:.4f} to {high[bus]:.4f} pu" for phase, (low, high) in ranges.items()]
        tips[bus].append(f"unbalance up to {unbalance[bus]:.2f} % (limit {number(limit, 2)})")
    return tips


def _bus_shapes(result: RunData, buses: pd.DataFrame) -> list[dict[str, Any]]:
    extremes: dict[int, list[str]] = {}
    if buses.low.notna().any():
        extremes.setdefault(buses.low.idxmin(), []).append(f"lowest {buses.low.min():.3f} pu")
        extremes.setdefault(buses.high.idxmax(), []).append(f"highest {buses.high.max():.3f} pu")
    batteries: dict[int, list[str]] = {}
    for row in result.batteries.itertuples():
        size = f"{amount(row.max_e_mwh, 'MWh')}, {amount(row.sn_mva, 'MVA')}"
        size += f", {connection(row.phase)}" if is_three_phase(result) else ""
        batteries.setdefault(row.bus, []).append(f"storage {row.Index} {row.name}: {size}")
    phases, shapes = _phase_tips(result, buses), []
    # The worst come last, and so lie on top where buses share a place.
    for bus in buses.sort_values("share", key=np.abs, na_position="first").itertuples():
        seen = "never supplied" if np.isnan(bus.low) else f"{bus.low:.4f} to {bus.high:.4f} pu"
        limits = f"limits {number(bus.min_vm_pu, 3)} to {number(bus.max_vm_pu, 3)}"
        name = shortened(bus.name, 32) or f"bus {bus.Index}"
        title = f"bus {bus.Index} {bus.name}"
        tip = [title, f"{seen} ({limits})", *phases.get(bus.Index, []), *batteries.get(bus.Index, [])]
        shapes.append(
            {
                "index": bus.Index,
                "title": title,
                "x": bus.x,
                "y": bus.y,
                "colour": _colour(bus.share),
                "passed": bus.passed,
                "grid": bus.role == "grid",
                "battery": bus.Index in batteries,
                "tip": "\n".join(tip),
                "label": [name, *extremes.get(bus.Index, [])] if len(buses) <= NAMED or bus.Index in extremes else [],
            }
        )
    return shapes


def _arc(x1: float, y1: float, x2: float, y2: float) -> str:
    """An open branch is bent, as an SVG path, so that it cannot hide under closed ones that run the same way."""
    bend = min(0.15, MARGIN / max(np.hypot(x2 - x1, y2 - y1), 1))
    x, y = (x1 + x2) / 2 - bend * (y2 - y1), (y1 + y2) / 2 + bend * (x2 - x1)
    return f"M{x1} {y1}Q{x:.1f} {y:.1f} {x2} {y2}"


def _branch_shapes(result: RunData, branches: pd.DataFrame, buses: pd.DataFrame) -> list[dict[str, Any]]:
    peaks = {table: getattr(result, f"{table}_loading_percent").max() for table in ("line", "trafo", "trafo3w")}
    neutral_ka = {("line", line): ka for line, ka in result.neutral_ka.max().dropna().items()}
    passed = {table: _passed(result, table) for table in peaks}
    places, shapes = dict(zip(buses.index, zip(buses.x, buses.y, strict=True), strict=True)), []
    for branch in branches.itertuples():
        peak = peaks.get(branch.table, {}).get(branch.element, np.nan)
        loading = "" if np.isnan(peak) else f"\nup to {peak:.1f} % (limit {number(branch.max_loading_percent, 0)})"
        if (branch.table, branch.element) in neutral_ka:
            loading += f"\nneutral up to {amount(neutral_ka[branch.table, branch.element], 'kA')}"
        ends = (*places[branch.from_bus], *places[branch.to_bus])
        shapes.append(
            {
                "ends": ends,
                "arc": _arc(*ends),
                "trafo": branch.table.startswith("trafo"),
                "open": bool(branch.open),
                "passed": branch.element in passed.get(branch.table, ()),
                "tip": f"{branch.table} {branch.element} {branch.name}{' (open)' if branch.open else ''}{loading}",
            }
        )
    return shapes


def draw(result: RunData) -> dict[str, Any]:
    """The shapes for the template. The buses and branches inside converters are left out."""
    buses = result.buses[result.buses.role.isin(["bus", "grid"])]
    branches = result.branches[result.branches.from_bus.isin(buses.index) & result.branches.to_bus.isin(buses.index)]
    places, height, given = place_buses(buses, branches)
    buses = _voltages(result, buses).assign(x=places.x, y=places.y)
    radius = 8 if len(buses) <= NAMED else 5 if len(buses) <= 300 else 3
    shapes = _bus_shapes(result, buses)
    place_labels(shapes, radius)
    return {
        "width": WIDTH,
        "height": height,
        "radius": radius,
        "given": given,
        "open_known": bool(branches.open.notna().all()),
        "buses": shapes,
        "branches": _branch_shapes(result, branches, buses),
        "scale": [_colour(share) for share in np.linspace(-1, 1, 7)],
    }
