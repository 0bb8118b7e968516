"""The report's figures. Each function draws on the axes that it is given."""

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from sklearn.manifold import TSNE
from sklearn.metrics import roc_curve

from cocl_jax.openset import p_values
from cocl_jax.runs.history import Line

COLORS = {"head": "#0072b2", "medium": "#009e73", "tail": "#d55e00", "OOD": "#777777"}
_LABELS = {"head": "common classes", "tail": "rare classes", "OOD": "unknown"}
_NAMED_TICKS = 20


def render(draw: Callable[[Axes], None], height: float = 3.3, width: float = 4.4) -> str:
    """A figure as the address of an SVG image."""
    with matplotlib.rc_context(fname=Path(__file__).with_suffix(".mplstyle")):
        figure, buffer = Figure((width, height)), io.BytesIO()
        draw(figure.subplots())
        # The image grows around its labels, so that no name is cut off.
        figure.savefig(buffer, format="svg", dpi=150, bbox_inches="tight", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _printable(name: str) -> str:
    return "".join(c if c.isprintable() else "?" for c in name)


def _plain_numbers(axis: Axis) -> None:
    """On a logarithmic scale."""
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:g}"[0] in "25" else "")


def losses(axes: Axes, history: Sequence[Line]) -> None:
    drawn: list[np.ndarray] = []
    for name in dict.fromkeys(name for line in history for name in line if "loss" in name):
        points = np.array([(line["step"], line[name]) for line in history if name in line])
        if any(x.shape == points.shape and np.allclose(x, points) for x in drawn):
            continue  # a loss of one term is that term
        drawn.append(points)
        marker = "." if len(points) < 10 else ""
        axes.plot(*zip(*points, strict=True), marker=marker, label=name.replace("_", " "))
    axes.set(xlabel="step", ylabel="loss, before weighting")
    axes.legend()


def validation(axes: Axes, history: Sequence[Line]) -> None:
    for name in dict.fromkeys(name for line in history for name in line if "validation/" in name):
        points = [(line["step"], line[name]) for line in history if name in line]
        label = name.removeprefix("validation/").replace("_", ", ").replace("auroc", "AUROC")
        color = COLORS.get(name.rpartition("_")[2], COLORS["OOD"] if "auroc" in name else "black")
        axes.plot(*zip(*points, strict=True), marker=".", label=label, color=color)
    axes.set(xlabel="step", ylabel="%")
    axes.legend()


def roc(axes: Axes, sets: Mapping[str, tuple], points: Sequence[tuple[float, float]]) -> None:
    """`sets` has the known and the unknown images' scores, and `points` the run's own rates."""
    grid = np.linspace(0, 1, 201)
    for name, (known, unknown) in sets.items():
        is_known = np.arange(len(known) + len(unknown)) < len(known)
        accepted, kept, _ = roc_curve(is_known, -np.concatenate([known, unknown]))
        axes.plot(100 * grid, 100 * np.interp(grid, accepted, kept), label=_printable(name))
    if points:
        across, up = np.transpose(points)
        axes.scatter(across, up, s=24, c="black", label="this run", zorder=3)
    axes.plot([0, 100], [0, 100], ":", color=COLORS["OOD"])
    axes.set(xlabel="unknown images accepted (%)", ylabel="known images accepted (%)")
    axes.legend(loc="lower right")


def histograms(axes: Axes, scores: Mapping[str, np.ndarray], threshold: float) -> None:
    if np.isfinite(threshold):
        axes.axvline(threshold, color="black", linestyle=":", label="threshold")
    limits = np.quantile(np.concatenate(list(scores.values())), [0.001, 0.999])
    bins = np.linspace(limits[0] - 1e-3, limits[1] + 1e-3, 36).tolist()
    for name, values in scores.items():
        if len(values):
            style: dict[str, Any] = {"histtype": "stepfilled", "alpha": 0.45, "color": COLORS[name]}
            style["label"] = _LABELS.get(name, name)
            axes.hist(values.clip(*limits), bins, density=True, **style)
    axes.set(xlabel="how unfamiliar", ylabel="density", yticks=[])
    axes.locator_params(axis="x", nbins=6)
    axes.legend()


def operating_points(
    axes: Axes, known: np.ndarray, weights: np.ndarray, unknown: np.ndarray | None, chosen: float
) -> None:
    """From the p-values of known images, with their weights, and of unknown ones."""
    asked = np.linspace(0.005, 0.995, 199)
    accepted = [np.average(~p_values.is_unknown(known, x), weights=weights) for x in asked]
    axes.plot(100 * asked, 100 * np.array(accepted), color=COLORS["head"], label="known accepted")
    if unknown is not None:
        through = [100 - 100 * p_values.is_unknown(unknown, x).mean() for x in asked]
        axes.plot(100 * asked, through, color=COLORS["tail"], label="unknown accepted")
    axes.axvline(100 * chosen, color="black", linestyle=":", label="this run")
    axes.set(xlabel="acceptance asked for (%)", ylabel="%", ylim=(0, 102))
    axes.legend(loc="upper left")


def against_size(axes: Axes, counts: np.ndarray, series: Mapping[str, np.ndarray]) -> None:
    size = 28 if len(counts) <= 30 else 9
    for (name, values), color in zip(series.items(), ("tail", "OOD"), strict=False):
        axes.scatter(counts, values, size, COLORS[color], label=name, zorder=color == "tail")
    axes.set(xscale="log", xlabel="training images", ylabel="accuracy (%)", ylim=(-3, 103))
    _plain_numbers(axes.xaxis)
    if len(series) > 1:
        axes.legend()


def by_class(
    axes: Axes, names: list[str], series: dict[str, np.ndarray], label: str, scale: str = "linear"
) -> None:
    """The classes come from the commonest to the rarest."""
    is_few = len(names) <= _NAMED_TICKS
    for (name, values), color in zip(series.items(), ("tail", "OOD"), strict=False):
        axes.plot(values, "o-" if is_few else "-", color=COLORS[color], label=name, markersize=4)
    count = _NAMED_TICKS if is_few else 14
    named = np.unique(np.linspace(0, len(names) - 1, count).round().astype(int))
    ticks = [_printable(names[n]) for n in named]
    axes.set_xticks(named, ticks, rotation=45, ha="right", rotation_mode="anchor", fontsize=8)
    axes.set(xlabel="class, from common to rare", ylabel=label, yscale=scale)
    if scale == "log":
        _plain_numbers(axes.yaxis)
    if len(series) > 1:
        axes.legend()


def embedding(
    axes: Axes, classes: Mapping[str, np.ndarray], unknown: np.ndarray, prototypes: np.ndarray
) -> None:
    groups = [*classes.values(), unknown, prototypes]
    points = np.concatenate(groups)
    points = points + np.random.default_rng(0).normal(0, 1e-6, points.shape)  # t-SNE fails on ties
    tsne = TSNE(perplexity=min(30, len(points) / 4), metric="cosine", max_iter=350, random_state=0)
    placed = np.split(tsne.fit_transform(points), np.cumsum([len(x) for x in groups[:-1]]))
    colors = matplotlib.colormaps["tab10"]
    styles: list[Any] = []
    for n in range(len(classes)):
        styles.append({"color": colors(n % 10), "marker": "o^"[n // 10], "s": 12, "lw": 0})
    styles += [{"c": "k", "marker": x, "s": size, "lw": 0.5} for x, size in (("x", 9), ("*", 70))]
    names, handles = [*classes, "unknown images", "prototypes"], []
    for name, xy, style in zip(names, placed, styles, strict=True):
        handles += [(axes.scatter(*xy.T, alpha=0.75, **style), _printable(name))] if len(xy) else []
    axes.set_axis_off()
    place: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "fontsize": 8}
    place["ncols"] = int(np.clip(60 // (6 + max(map(len, names))), 1, 3))
    axes.legend(*zip(*handles, strict=True), handletextpad=0, columnspacing=0.6, **place)


def confusion(axes: Axes, matrix: np.ndarray, tested: np.ndarray, names: Sequence[str]) -> None:
    shares, is_few = matrix / np.maximum(tested, 1)[:, None], len(names) <= 12
    # The root, so that a few mistakes show beside the diagonal.
    axes.imshow(np.sqrt(shares), cmap="Blues", vmin=0, vmax=1, interpolation="none")
    ticks, size = [_printable(name) for name in names], 8 if is_few else 7
    axes.set_xticks(range(len(names)), ticks, rotation=90, fontsize=size)
    axes.set_yticks(range(len(names)), ticks, fontsize=size)
    axes.set(xlabel="called", ylabel="true class")
    for row, column in np.argwhere(matrix) if len(names) <= 30 else ():
        color = "white" if shares[row, column] > 0.4 else "black"
        text = matrix[row, column]
        axes.text(column, row, text, color=color, ha="center", va="center", size=size - 1)


def intervals(axes: Axes, values: Mapping[str, Sequence[float]], label: str) -> None:
    """A dot for each seed of each row, and a bar at their mean."""
    for row, seeds in enumerate(values.values()):
        axes.scatter(seeds, [row] * len(seeds), 18, COLORS["head"], alpha=0.6)
        axes.scatter([np.mean(seeds)], [row], 160, "black", marker="|")
    axes.set_yticks(range(len(values)), [_printable(name) for name in values])
    axes.set(xlabel=label, ylim=(len(values) - 0.5, -0.5))
    axes.grid(axis="y", alpha=0.3)
