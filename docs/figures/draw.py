#!/usr/bin/env python3
"""Draws the manual's charts from `peers.json` beside it, which is a report of `make bench B=peers`."""

import json
import math
from html import escape
from pathlib import Path

HERE = Path(__file__).parent
INK, FAINT, OURS, THEIRS, UNREPLICATED = "#1f2328", "#59636e", "#0072b2", "#8c959f", "#d0d7de"
WIDTH, MARGIN, ROW, BAR = 880, 20, 20, 14

REPLICATED_PEERS = {"moosefs": "MooseFS", "glusterfs": "GlusterFS", "seaweedfs": "SeaweedFS", "cephfs": "CephFS"}
SYSTEMS = [
    ("drover", "Drover", OURS),
    *((system, name, THEIRS) for system, name in REPLICATED_PEERS.items()),
    ("juicefs", "JuiceFS*", UNREPLICATED),
]
WORKLOADS = {
    "seq_write": "Write a large file",
    "seq_read_local": "Read it on the same node",
    "seq_read_remote": "Read it on another node",
    "seq_read_no_copy": "Read it on a node with no copy",
    "mmap_load": "Map it in eight processes",
    "parallel_write": "Write four streams",
    "parallel_read": "Read four streams",
    "rand_read_4k": "Random 4 KiB reads",
    "rand_write_4k_fsync": "Synced 4 KiB writes",
    "small_create": "Create small files",
    "small_stat": "Stat small files",
    "small_read": "Read small files",
    "small_delete": "Delete small files",
    "untar": "Unpack a source tree",
    "own_dir_create": "Create in a directory each",
    "shared_dir_create": "Create in one directory",
    "create_while_listed": "Create while others look",
    "task_commit": "Commit tasks by rename",
    "own_file_write": "Write a file each",
    "shared_file_write": "Write parts of one file",
    "shared_file_strided": "Interleave records in one file",
    "shared_append": "Append to one log",
    "append_while_followed": "Append while others follow",
    "parallel_fsync": "Sync a log each",
    "warm_stat": "Stat warm files",
    "warm_missing": "Look for missing names",
    "warm_list": "List a warm directory",
    "warm_read": "Reopen warm files",
}
HEADLINES = {"shared_dir_create": "files/s", "task_commit": "tasks/s", "seq_write": "MiB/s", "seq_read_remote": "MiB/s"}


class Report:
    def __init__(self, path: Path) -> None:
        self.fields = json.loads(path.read_text())

    def median(self, workload: str, system: str) -> float:
        return self.fields["samples"][f"{workload}.{system}"]["median"]

    def ratio(self, workload: str) -> float:
        return self.fields["figures"][f"{workload}_vs_best_peer"]

    def machine(self) -> str:
        return f"All nodes share one machine with {self.fields['cores']} cores."


def text(x: float, y: float, words: str, anchor: str = "start", fill: str = INK, bold: bool = False) -> str:
    weight = ' font-weight="bold"' if bold else ""
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" fill="{fill}"{weight}>{escape(words)}</text>'


def bar(x: float, y: float, length: float, fill: str) -> str:
    """A bar that lines up with text whose baseline is at `y`."""
    return f'<rect x="{x:.1f}" y="{y - BAR + 3:.1f}" width="{length:.1f}" height="{BAR}" rx="2" fill="{fill}"/>'


def svg(title: str, height: int, parts: list[str]) -> str:
    size = f'width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}"'
    font = 'font-family="Helvetica, Arial, DejaVu Sans, sans-serif" font-size="12"'
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} role="img" {font}>',
        f"<title>{escape(title)}</title>",
        # With a background of its own, the chart reads the same on a light page and on a dark one.
        f'<rect x="0.5" y="0.5" width="{WIDTH - 1}" height="{height - 1}" rx="6" fill="#fff" stroke="#d0d7de"/>',
        *parts,
        "</svg>",
    ]
    return "\n".join(lines) + "\n"


def headline(report: Report) -> str:
    """A panel for each of the headline workloads, with a bar for each system."""
    left, top, room_for_value = MARGIN + 80, 66, 56
    panel = (WIDTH - MARGIN - left) / len(HEADLINES)
    parts = [
        text(left - 10, top + row * ROW, name, "end", bold=system == "drover")
        for row, (system, name, _) in enumerate(SYSTEMS)
    ]
    for column, (workload, unit) in enumerate(HEADLINES.items()):
        x = left + column * panel
        parts += [text(x, 28, WORKLOADS[workload], bold=True), text(x, 44, unit, fill=FAINT)]
        rates = [report.median(workload, system) for system, _, _ in SYSTEMS]
        for row, (rate, (system, _, fill)) in enumerate(zip(rates, SYSTEMS, strict=True)):
            y, length = top + row * ROW, (panel - room_for_value) * rate / max(rates)
            parts += [bar(x, y, length, fill), text(x + length + 5, y, f"{rate:,.0f}", bold=system == "drover")]
    bottom = top + len(SYSTEMS) * ROW + 8
    note = f"Longer is better. {report.machine()} *JuiceFS keeps one copy, and the others three."
    parts.append(text(MARGIN, bottom, note, fill=FAINT))
    return svg("Drover's speed beside five other filesystems", bottom + 16, parts)


def ratios(report: Report) -> str:
    """A bar for each workload, of Drover's rate over the best replicated peer's. Each doubling is as long."""
    left, top = MARGIN + 210, 58
    bottom = top + len(WORKLOADS) * ROW
    doublings = [math.log2(report.ratio(workload)) for workload in WORKLOADS]
    least = min(math.floor(min(doublings)), 0) - 1
    scale = (WIDTH - MARGIN - 40 - left) / (max(doublings) - least)
    equal = left - least * scale
    title = f"Drover's rate over that of the fastest replicated peer ({', '.join(REPLICATED_PEERS.values())})"
    parts = [text(MARGIN, 28, title, bold=True)]
    for row, (workload, name) in enumerate(WORKLOADS.items()):
        y, ratio = top + row * ROW, report.ratio(workload)
        parts += [
            text(left - 10, y, name, "end"),
            bar(left, y, (doublings[row] - least) * scale, OURS),
            text(equal + max(doublings[row], 0) * scale + 5, y, f"{ratio:.1f}×"),
        ]
    note = f"The scale is logarithmic. Writes that sync are compared with GlusterFS and CephFS. {report.machine()}"
    parts += [
        f'<path d="M{equal:.1f} {top - ROW + 4}V{bottom - 10}" stroke="{INK}" stroke-dasharray="3 3"/>',
        text(equal, bottom + 4, "equal", "middle", FAINT),
        text(MARGIN, bottom + 26, note, fill=FAINT),
    ]
    return svg(title, bottom + 42, parts)


def main() -> None:
    report = Report(HERE / "peers.json")
    for draw in (headline, ratios):
        (HERE / f"{draw.__name__}.svg").write_text(draw(report), encoding="utf-8")


if __name__ == "__main__":
    main()
