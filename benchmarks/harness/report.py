"""Figures as Markdown tables, which read well in a terminal too."""

import os
import platform
import re
import tempfile
import textwrap
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from statistics import median

Figure = float | Sequence[float]


def middle(figure: Figure) -> float:
    return median(figure) if isinstance(figure, Sequence) else figure


def ratio(above: Figure | None, below: Figure | None) -> str:
    if above is None or below is None:
        return ""
    return f"{_number(middle(above) / middle(below))}x"


class Table:
    def __init__(self, *headings: str) -> None:
        self._rows = [list(headings)]

    def add(self, *cells: Figure | str | None) -> None:
        self._rows.append([_cell(cell) for cell in cells])

    def __str__(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self._rows, strict=True)]
        headings, *body = self._rows
        rule = ["-" * width for width in widths]
        return "\n".join(
            f"| {' | '.join(map(str.ljust, row, widths))} |" for row in (headings, rule, *body)
        )


def section(method: str, *tables: Table) -> str:
    return "\n\n".join([textwrap.fill(" ".join(method.split()), 100), *map(str, tables)])


def describe_machine(flower_versions: str | None, quick: bool) -> str:
    names = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    packages = ("tierfed", "numpy", "uvicorn", "websockets", "cryptography")
    load = os.getloadavg()[0]
    lines = [
        f"Machine: {names[0] if names else platform.machine()}, "
        f"{len(os.sched_getaffinity(0))} cores, {memory:.0f} GiB, Linux {platform.release()}",
        f"Python {platform.python_version()}, {', '.join(f'{p} {version(p)}' for p in packages)}",
        f"Flower's environment: {flower_versions or 'not used'}",
        f"One BLAS thread a process, all on loopback; state is saved in {tempfile.gettempdir()}",
        "A figure is the median of its repeats, with their range in brackets",
    ]
    if load > 0.5:
        lines.append(f"WARNING: the load average is {load:.1f}; times need an idle machine")
    if quick:
        lines.append("WARNING: --quick runs are too short to publish")
    return "\n".join(f"- {line}" for line in lines)


def _cell(cell: Figure | str | None) -> str:
    if cell is None or isinstance(cell, str):
        return cell or ""
    return _figure(cell)


def _figure(figure: Figure) -> str:
    if isinstance(figure, Sequence) and len(figure) > 1:
        return f"{_number(median(figure))} ({_number(min(figure))} to {_number(max(figure))})"
    return _number(middle(figure))


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
