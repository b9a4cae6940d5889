//! The flags that say where the catalog is stored, and opening it there.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use drover_catalog::engine::{Embedded, Etcd, EtcdConfig};
use drover_catalog::{Catalog, Config, Engine};
use drover_crds::parse_duration;

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Catalog")]
pub struct EngineArgs {
    /// Keeps the catalog in the etcd that has these members.
    #[arg(long, value_name = "URL", value_delimiter = ',', conflicts_with = "catalog_dir")]
    pub etcd: Vec<String>,
    /// Holds ca.crt, tls.crt and tls.key for etcd.
    #[arg(long, value_name = "DIR", requires = "etcd")]
    pub etcd_tls: Option<PathBuf>,
    /// What the catalog's keys in etcd start with.
    #[arg(long, value_name = "PREFIX", default_value = "/drover/")]
    pub etcd_prefix: String,
    /// The etcd is Drover's alone: compact and defragment it.
    #[arg(long, requires = "etcd")]
    pub etcd_bundled: bool,
    /// Keeps the catalog in a file in this directory, for one operator only.
    #[arg(long, value_name = "DIR")]
    pub catalog_dir: Option<PathBuf>,
    /// How long a node may be silent before it loses its cached view of a volume.
    #[arg(long, value_name = "DURATION", default_value = "8s", value_parser = parse_duration)]
    pub session_lapse: Duration,
    /// How long others wait for a silent node's locks and unsent writes, before those are given up.
    #[arg(long, value_name = "DURATION", default_value = "20s", value_parser = parse_duration)]
    pub session_patience: Duration,
}

impl EngineArgs {
    /// Opens the catalog, and so deposes whichever operator had it: call it only as the leader. With neither `--etcd`
    /// nor `--catalog-dir` it is kept in `default_dir`.
    pub async fn open(&self, default_dir: Option<&Path>) -> anyhow::Result<Catalog> {
        let engine: Arc<dyn Engine> = match self.catalog_dir.as_deref().or(default_dir) {
            _ if !self.etcd.is_empty() => self.etcd()?,
            Some(dir) => {
                let dir = dir.to_owned();
                Arc::new(tokio::task::spawn_blocking(move || Embedded::open(&dir)).await??)
            }
            None => bail!("the catalog needs a place: give --etcd or --catalog-dir"),
        };
        let (lapse, patience, defaults) = (self.session_lapse, self.session_patience, Config::default());
        let config = Config { lapse, patience, expiry: defaults.expiry.max(patience), ..defaults };
        Catalog::open(engine, config).await.context("cannot open the catalog")
    }

    fn etcd(&self) -> anyhow::Result<Arc<dyn Engine>> {
        Ok(Arc::new(Etcd::new(EtcdConfig {
            endpoints: self.etcd.clone(),
            tls_dir: self.etcd_tls.clone(),
            prefix: self.etcd_prefix.clone(),
            give_up: Duration::from_secs(30),
            maintenance: self.etcd_bundled.then_some(Duration::from_secs(60)),
        })?))
    }
}
