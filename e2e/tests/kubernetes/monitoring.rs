//! A real Prometheus scrapes the cluster, and the dashboard and the alerts are held to what it finds.

use std::fs;
use std::net::TcpListener;
use std::os::unix::process::CommandExt as _;
use std::process::{Command, Stdio};

use drover_e2e::{CommandExt, Process};
use serde_json::{Value, json};

use crate::harness::*;

fn background(command: &mut Command) -> Process {
    Process { child: command.process_group(0).stdout(Stdio::null()).spawn().unwrap() }
}

fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// Every pod that the chart's PodMonitor selects, with the labels that it gives, reached through the API server.
fn scrape_config(proxy: u16) -> Value {
    let pods = items(&json_of(system(&["get", "pods", "--selector=app.kubernetes.io/name=drover"]))["items"]);
    let target = |pod: &Value| {
        let port = items(&pod["spec"]["containers"][0]["ports"]).into_iter().find(|port| port["name"] == "metrics")?;
        let path =
            format!("/api/v1/namespaces/{}/pods/{}:{}/proxy/metrics", *SYSTEM, name_of(pod), port["containerPort"]);
        let job = format!("drover-{}", text(&pod["metadata"]["labels"]["app.kubernetes.io/component"]));
        let labels = json!({"__metrics_path__": path, "job": job, "instance": name_of(pod), "node": node_of(pod), "namespace": *SYSTEM});
        Some(json!({"targets": [format!("127.0.0.1:{proxy}")], "labels": labels}))
    };
    let job = json!({"job_name": "drover", "honor_labels": true, "static_configs": pods.iter().filter_map(target).collect::<Vec<_>>()});
    json!({"global": {"scrape_interval": "3s"}, "scrape_configs": [job]})
}

#[test]
fn every_panel_of_the_dashboard_and_every_alert_finds_its_data() {
    let test = Test::beside_others("monitoring");
    let (dir, proxy, port) = (tempfile::tempdir().unwrap(), free_port(), free_port());
    fs::write(dir.path().join("prometheus.yml"), scrape_config(proxy).to_string()).unwrap();
    let _proxy = background(&mut kubectl(&["proxy", &format!("--port={proxy}"), "--accept-paths=/proxy/metrics$"]));
    let listen = format!("--web.listen-address=127.0.0.1:{port}");
    let flags = [&listen, "--config.file=prometheus.yml", "--storage.tsdb.path=data", "--log.level=error"];
    let _prometheus = background(Command::new("prometheus").args(flags).current_dir(&dir));
    let has_data = |query: &str| {
        eventually(&format!("data for {query}"), || {
            let mut command = Command::new("promtool");
            command.args(["query", "instant", &format!("http://127.0.0.1:{port}"), query]);
            let samples = items(&try_json(command)?);
            samples.iter().any(|sample| sample["value"][1] != "NaN").then_some(()).ok_or(format!("got {samples:?}"))
        });
    };

    test.apply(&[shared_claim("data"), pod("user", &NODES[0], "data")]);
    let work = "for n in $(seq 100); do head -c 2000000 /dev/urandom > /data/$n; sync /data/$n; dd if=/data/$n of=/dev/null bs=1M iflag=direct; sleep 2; done";
    test.sh("user", &format!("({work}) > /dev/null 2>&1 &"));
    has_data("count(up) > 10 and min(up) == 1");

    let shipped = text(&json_of(system(&["get", "configmap/drover-dashboard"]))["data"]["drover.json"]);
    let panels = items(&serde_json::from_str::<Value>(&shipped).unwrap()["panels"]);
    let queries: Vec<String> =
        panels.iter().flat_map(|panel| items(&panel["targets"])).map(|t| text(&t["expr"])).collect();
    assert!(queries.len() >= 25 && panels[0]["title"] == "Is my data safe?");
    for query in queries {
        has_data(
            &query.replace("$__rate_interval", "5m").replace("$namespace", &test.namespace).replace("$claim", "data"),
        );
    }

    let monitors = [
        "--set=monitoring.prometheusRule=true,monitoring.podMonitor=true",
        "--show-only=templates/monitoring/monitoring.yaml",
    ];
    let rendered = helm(&["template", "charts/drover"]).args(monitors).succeeds();
    let rules = rendered.split_once("kind: PrometheusRule").expect("the rules are rendered").1;
    let words = rules.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("drover_")).for_each(has_data);
}
