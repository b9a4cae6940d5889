//! Asks each member of etcd, bundled or not, whether it serves. A pod's readiness outlives its node by a minute.

use std::sync::LazyLock;

use prometheus::{IntGaugeVec, register_int_gauge_vec};

use crate::EngineArgs;

static UP: LazyLock<IntGaugeVec> = LazyLock::new(|| {
    let help = "1 if the member of etcd answers the leading operator, with a quorum behind it.";
    register_int_gauge_vec!("drover_etcd_member_up", help, &["member"]).expect("registered once")
});

/// In the order of the endpoints.
pub async fn probe(engine: &EngineArgs) -> Vec<bool> {
    let serving = futures::future::join_all(engine.etcd.iter().map(|url| serves(engine, url))).await;
    engine.etcd.iter().zip(&serving).for_each(|(url, &serves)| UP.with_label_values(&[url]).set(serves.into()));
    serving
}

/// For a replica that no longer leads.
pub fn withdraw() {
    UP.reset();
}

async fn serves(engine: &EngineArgs, url: &str) -> bool {
    drover_catalog::engine::member::serves(url, engine.etcd_tls.as_deref(), &engine.etcd_prefix).await
}
