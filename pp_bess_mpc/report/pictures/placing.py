"""Where the buses and their labels lie on the canvas of the grid's drawing."""

from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

WIDTH, MARGIN = 1000, 80
NAMED = 30
"""In a grid of up to this many buses, each has its name beside it."""


def _tree(graph: nx.Graph, feeders: list[int]) -> dict[int, tuple[float, float]]:
    """Each connected part as a tree that grows to the right from its feeding bus, with a row for each end."""
    places: dict[int, tuple[float, float]] = {}
    ends = 0
    for root in (*feeders, *graph):
        if root in places:
            continue
        tree, depth = nx.bfs_tree(graph, root), nx.single_source_shortest_path_length(graph, root)
        for bus in nx.dfs_postorder_nodes(tree, root):
            rows = [places[child][1] for child in tree[bus]]
            ends += not rows
            places[bus] = depth[bus], (rows[0] + rows[-1]) / 2 if rows else -ends
    return places


def _places(buses: pd.DataFrame, graph: nx.Graph) -> tuple[pd.DataFrame, bool]:
    """The buses' places, and whether they are the net's own. A few without any go beside a neighbour."""
    known = buses[["x", "y"]][np.isfinite(buses.x) & np.isfinite(buses.y)]
    places = dict(zip(known.index, known.to_numpy(), strict=True))
    given = len(known.drop_duplicates()) > 1 and 2 * len(known) >= len(buses)
    if given:
        reach, queue = 0.04 * np.ptp(known.to_numpy(), axis=0).max(), list(places)
        for bus in queue:
            for other in (other for other in graph[bus] if other not in places):
                places[other] = places[bus] + reach * np.array([np.cos(len(places)), np.sin(len(places))])
                queue.append(other)
        for count, bus in enumerate(bus for bus in graph if bus not in places):
            places[bus] = known.min().to_numpy() + reach * np.array([count % 25, -1 - count // 25])
    else:
        places = _tree(graph, list(buses.index[buses.role == "grid"]))
    return pd.DataFrame.from_dict(places, orient="index", columns=["x", "y"], dtype=float), given


def place_buses(buses: pd.DataFrame, branches: pd.DataFrame) -> tuple[pd.DataFrame, int, bool]:
    """Each bus's `x` and `y` in pixels, the canvas's height, and whether the places are the net's own."""
    graph = nx.Graph()
    graph.add_nodes_from(buses.index)
    closed = branches[~branches.open.astype(bool)]
    graph.add_edges_from(zip(closed.from_bus, closed.to_bus, strict=True))
    places, given = _places(buses, graph)
    span = places.max() - places.min()
    shares = ((places - places.min()) / span).fillna(0.5)
    height = 2 * MARGIN + (0 if span.y == 0 else 360 if len(buses) <= NAMED else 600)
    x, y = MARGIN + shares.x * (WIDTH - 2 * MARGIN), height - MARGIN - shares.y * (height - 2 * MARGIN)
    # A substation's two sides often have the same coordinates.
    covered = places.duplicated(keep=False) & (buses.role == "grid")
    x, y = x - 35 * covered, y - 35 * covered
    return pd.DataFrame({"x": x.round(1), "y": y.round(1)}), height, given


def place_labels(shapes: list[dict[str, Any]], radius: float) -> None:
    """Give each label the corner of its bus that is the least covered, starting with the extremes."""
    points = np.array([(shape["x"], shape["y"]) for shape in shapes])
    taken = np.hstack([points - radius, points + radius])
    for shape in sorted((shape for shape in shapes if shape["label"]), key=lambda shape: -len(shape["label"])):
        width, height, gap = 7 * max(map(len, shape["label"])), 14 * len(shape["label"]), radius + 5
        corners = [
            (min(max(left, 8), WIDTH - 8 - width), top)
            for top in (shape["y"] - gap - height + 3, shape["y"] + gap - 3, shape["y"] + gap + 14)
            for left in (shape["x"] + gap, shape["x"] - gap - width)
        ]
        boxes = np.array([(left, top, left + width, top + height) for left, top in corners])[:, None]
        sides = np.minimum(boxes[..., 2:], taken[:, 2:]) - np.maximum(boxes[..., :2], taken[:, :2])
        box = boxes[sides.clip(0).prod(axis=2).sum(axis=1).argmin(), 0]
        taken, before = np.vstack([taken, box]), box[0] < shape["x"] - gap
        shape |= {
            "anchor": "end" if before else "start",
            "label_x": round(box[2 if before else 0]),
            "top": round(box[1]),
        }
