"""Builds Drover's Grafana dashboard with Grafana's own SDK, which refuses what its schema does not allow.

dashboard.py FILE writes it, and dashboard.py --check FILE fails if FILE differs.
"""

import json
import sys
from pathlib import Path

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.common import BigValueColorMode, BigValueGraphMode, DataSourceRef

SOURCE = DataSourceRef(type_val="prometheus", uid="${datasource}")
CLAIMS = 'namespace=~"$namespace", claim=~"$claim"'
CLAIM = "{{namespace}}/{{claim}}"
STEP = "{{namespace}}/{{step}}"


def rate(metric: str, by: str, selector: str = "") -> str:
    return f"sum by ({by}) (rate(drover_{metric}{{{selector}}}[$__rate_interval]))"


def top(query: str) -> str:
    """Keeps a panel readable in a cluster with thousands of claims."""
    return f"topk(20, {query})"


def by_claim(metric: str) -> str:
    return top(f"max by (namespace, claim) (drover_{metric}{{{CLAIMS}}})")


def verdict(title: str, meaning: str, query: str, unit: str, steps: dict[float, str]) -> stat.Panel:
    """One figure, which is green until it reaches a step."""
    thresholds = [model.Threshold(color="green"), *(model.Threshold(value=at, color=c) for at, c in steps.items())]
    return (
        stat.Panel()
        .title(title)
        .description(meaning)
        .datasource(SOURCE)
        .with_target(prometheus.Dataquery().ref_id("A").expr(query).instant())
        .unit(unit)
        .no_value("No operator")
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .thresholds(dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(thresholds))
        .color_mode(BigValueColorMode.BACKGROUND)
        .graph_mode(BigValueGraphMode.NONE)
        .span(3)
        .height(4)
    )


def graph(title: str, meaning: str, unit: str, series: dict[str, str]) -> timeseries.Panel:
    """`series` maps a legend to its query."""
    panel = timeseries.Panel().title(title).description(meaning).datasource(SOURCE).unit(unit).min(0)
    for letter, (legend, query) in zip("ABCD", series.items(), strict=False):
        panel.with_target(prometheus.Dataquery().ref_id(letter).expr(query).legend_format(legend).range())
    return panel.legend(common.VizLegendOptions().show_legend(True)).fill_opacity(10).span(8).height(8)


def safety() -> list[stat.Panel]:
    states = {"0": "Safe", "1": "Degraded", "2": "Unavailable"}
    words = model.ValueMap(options={key: model.ValueMappingResult(text=text) for key, text in states.items()})
    return [
        verdict(
            "Data",
            "Safe: every block has its copies, or is about to. Degraded: all can be read, with too few copies.",
            "max(drover_cluster_health)",
            "none",
            {1: "orange", 2: "red"},
        ).mappings([words]),
        verdict(
            "Unreadable blocks",
            "No node that is up has a whole copy. `kubectl drover fsck` names the files.",
            "sum(drover_volume_unreadable_blocks) or 0 * max(drover_cluster_health)",
            "short",
            {1: "red"},
        ),
        verdict(
            "Blocks with one copy",
            "One more failure would put these out of reach.",
            "sum(drover_node_sole_copies)",
            "short",
            {1: "orange"},
        ),
        verdict(
            "Oldest missing copy",
            "How long the block that has waited longest for a copy has waited.",
            "max(drover_volume_lag_seconds) or 0 * max(drover_cluster_health)",
            "s",
            {300: "orange", 1800: "red"},
        ),
        verdict("Nodes down", "Nodes whose agent is silent.", "sum(1 - drover_node_up)", "short", {1: "orange"}),
        verdict("Devices failed", "Devices out of use.", "sum(drover_pool_failed_devices)", "short", {1: "orange"}),
        verdict(
            "Fullest pool",
            "The share of its capacity that new data cannot take.",
            "max(1 - sum by (pool) (drover_pool_free_bytes) / (sum by (pool) (drover_pool_capacity_bytes) > 0))",
            "percentunit",
            {0.85: "orange", 0.95: "red"},
        ),
        verdict(
            "Catalog backup age",
            "Since the catalog was last backed up to the devices.",
            "time() - max(drover_catalog_backup_timestamp_seconds > 0)",
            "s",
            {3 * 3600: "orange", 24 * 3600: "red"},
        ).no_value("None yet"),
    ]


def rows() -> dict[str, list[stat.Panel] | list[timeseries.Panel]]:
    def throughput(op: str) -> str:
        return top(rate("fs_bytes_total", "namespace, claim", f'{CLAIMS}, op="{op}"'))

    latency = rate("fs_request_seconds_bucket", "namespace, claim, op, le", CLAIMS)
    reads = rate("volume_read_bytes_total", "source", CLAIMS)
    local = rate("volume_read_bytes_total", "namespace, claim", f'{CLAIMS}, source="local"')
    every = rate("volume_read_bytes_total", "namespace, claim", CLAIMS)
    steps = 'namespace=~"$namespace"'
    step_local = rate("step_read_bytes_total", "namespace, step", f'{steps}, source="local"')
    step_every = rate("step_read_bytes_total", "namespace, step", steps)
    return {
        "Is my data safe?": safety(),
        "Capacity": [
            graph(
                "Capacity by tier",
                "Over all pools, counting every copy.",
                "bytes",
                {
                    "{{tier}} used": "sum by (tier) (drover_pool_used_bytes)",
                    "{{tier}} free": "sum by (tier) (drover_pool_free_bytes)",
                },
            ),
            graph("Used by claim", "Before replication.", "bytes", {CLAIM: by_claim("volume_used_bytes")}),
            graph(
                "How full each claim is",
                "At 100%, writes get ENOSPC.",
                "percentunit",
                {CLAIM: top(f"drover_volume_used_bytes{{{CLAIMS}}} / drover_volume_size_bytes")},
            ),
        ],
        "Claims": [
            graph("Reads by claim", "Less what the page cache serves.", "Bps", {CLAIM: throughput("read")}),
            graph("Writes by claim", "As applications make them.", "Bps", {CLAIM: throughput("write")}),
            graph(
                "Latency by claim",
                "The 99th percentile of each kind of call.",
                "s",
                {CLAIM + " {{op}}": top(f"histogram_quantile(0.99, {latency}) > 0")},
            ),
        ],
        "Locality and replication": [
            graph("Local and remote reads", "By where the copy was.", "Bps", {"{{source}}": reads}),
            graph(
                "Replication lag by flow",
                "Bytes still to be copied. Each volume is one flow.",
                "bytes",
                {CLAIM: by_claim("volume_lag_bytes")},
            ),
            graph(
                "Background copies by flow",
                "Replication, repair and moves.",
                "Bps",
                {CLAIM: top(rate("volume_pulled_bytes_total", "namespace, claim", CLAIMS))},
            ),
        ],
        "Pipelines": [
            graph(
                "Local share by step",
                "The share of each step's reads that needed no other node. The lowest are shown.",
                "percentunit",
                {STEP: f"bottomk(20, {step_local} / ({step_every} > 0))"},
            ),
            graph(
                "Moved ahead, by step",
                "Brought to a node before the step read it there. It counts when the step's pod ends.",
                "Bps",
                {STEP: top(rate("step_moved_ahead_bytes_total", "namespace, step", steps))},
            ),
            graph(
                "Moved in vain, by step",
                "Moved ahead and never read. A step that guesses badly stops guessing.",
                "Bps",
                {STEP: top(rate("step_wasted_bytes_total", "namespace, step", steps))},
            ),
        ],
        "Budgets and migrations": [
            graph(
                "Budget spent",
                "On extra copies and on the nodes' caches.",
                "bytes",
                {
                    "{{budget}} spent": "max by (budget) (drover_budget_spent_bytes)",
                    "{{budget}} in caches": "max by (budget) (drover_budget_cached_bytes)",
                    "{{budget}} capacity": "max by (budget) (drover_budget_capacity_bytes)",
                },
            ),
            graph("Spent by claim", "Bytes of extra copies.", "bytes", {CLAIM: by_claim("volume_extra_bytes")}),
            graph(
                "What it bought: balance",
                "The busiest node's read load over the mean, before and after the last plan. 1 is even.",
                "none",
                {"{{budget}} {{plan}}": "max by (budget, plan) (drover_budget_imbalance)"},
            ),
            graph(
                "What it bought: local reads",
                "The share of each claim's reads that stayed on their node.",
                "percentunit",
                {CLAIM: f"bottomk(20, {local} / ({every} > 0))"},
            ),
            graph(
                "Migrations",
                "Bytes that the planner had copied, by purpose.",
                "Bps",
                {"{{kind}}": rate("planner_order_bytes_total", "kind", 'outcome="done"')},
            ),
            graph(
                "Planner queue",
                "Work that is planned or under way.",
                "short",
                {"planned": "max(drover_planner_pending_steps)", "under way": "max(drover_planner_open_orders)"},
            ),
        ],
        "Nodes": [
            graph(
                "Node load",
                "Bytes read from and written to each node's devices.",
                "Bps",
                {
                    "{{node}} read": top(rate("device_read_bytes_total", "node")),
                    "{{node}} written": top(rate("device_written_bytes_total", "node")),
                },
            ),
            graph(
                "Used by node",
                "Counting every copy.",
                "bytes",
                {"{{node}}": top("sum by (node) (drover_pool_used_bytes)")},
            ),
            graph(
                "Catalog commits",
                "The 99th percentile of the time to make metadata durable.",
                "s",
                {"commit": f"histogram_quantile(0.99, {rate('catalog_commit_seconds_bucket', 'le')})"},
            ),
        ],
    }


def choice(label: str, series: str) -> dashboard.QueryVariable:
    variable = dashboard.QueryVariable(label).datasource(SOURCE).query(f"label_values({series}, {label})")
    return variable.refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED).multi(True).include_all(True).all_value(".*")


def build() -> str:
    board = dashboard.Dashboard("Drover").uid("drover").tags(["drover", "storage"]).refresh("30s").time("now-1h", "now")
    board.with_variable(dashboard.DatasourceVariable("datasource").type("prometheus"))
    board.with_variable(choice("namespace", "drover_volume_size_bytes"))
    board.with_variable(choice("claim", 'drover_volume_size_bytes{namespace=~"$namespace"}'))
    for title, panels in rows().items():
        board.with_row(dashboard.Row(title))
        for panel in panels:
            board.with_panel(panel)
    built = json.loads(JSONEncoder().encode(board.build()))
    for number, panel in enumerate(built["panels"], start=1):
        panel["id"] = number
    return json.dumps(built, indent=1, sort_keys=True) + "\n"


def main(arguments: list[str]) -> str | None:
    match arguments:
        case ["--check", path]:
            return None if Path(path).read_text() == build() else f"{path} is out of date: run {sys.argv[0]} {path}"
        case [path]:
            Path(path).write_text(build())
            return None
    return __doc__


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
