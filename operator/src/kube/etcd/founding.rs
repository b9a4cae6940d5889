//! The ConfigMap that says whether the bundled etcd has held a catalog. An administrator deletes it to start an empty one.

use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::{Patch, PostParams};
use kube::{Api, Client};
use serde_json::json;

use crate::kube::names;

/// While it is there, members with no data never found a cluster by themselves, which would look like an empty catalog.
pub const FOUNDED_KEY: &str = "founded";
/// Tells a cluster that replaces a lost one from that one. A member sets data of any other aside.
pub const TOKEN_KEY: &str = "token";

fn maps(client: &Client) -> Api<ConfigMap> {
    Api::default_namespaced(client.clone())
}

pub async fn read(client: &Client) -> kube::Result<Option<ConfigMap>> {
    maps(client).get_opt(names::ETCD_FOUNDED).await
}

pub fn has(map: &ConfigMap, key: &str) -> bool {
    map.data.as_ref().is_some_and(|data| data.contains_key(key))
}

async fn create(client: &Client, key: &str, value: String) -> kube::Result<ConfigMap> {
    let data = Some([(key.to_owned(), value)].into());
    let map = ConfigMap { metadata: names::metadata(names::ETCD_FOUNDED), data, ..Default::default() };
    maps(client).create(&PostParams::default(), &map).await
}

pub async fn mark_founded(client: &Client) -> anyhow::Result<()> {
    match read(client).await? {
        None => drop(create(client, FOUNDED_KEY, "true".into()).await?),
        Some(map) if has(&map, FOUNDED_KEY) => {}
        Some(_) => {
            let mark = Patch::Merge(json!({"data": {FOUNDED_KEY: "true"}}));
            maps(client).patch(names::ETCD_FOUNDED, &names::as_operator(), &mark).await?;
        }
    }
    Ok(())
}

pub async fn begin_anew(client: &Client) -> kube::Result<ConfigMap> {
    create(client, TOKEN_KEY, format!("{:016x}", drover_store::unique_number())).await
}
