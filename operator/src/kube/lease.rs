//! Elects the leader through a Lease.
//!
//! The Lease only picks who should lead. Safety comes from the engine's fence, which a new leader moves when it opens
//! the catalog. So a leader that cannot reach the API server goes on serving until it is fenced, and volumes work
//! through an outage of the control plane.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::PostParams;
use kube::{Api, Client};
use prometheus::{IntGauge, register_int_gauge};
use tokio::time::{sleep, timeout};

use super::names;

const DURATION: Duration = Duration::from_secs(6);
const PERIOD: Duration = Duration::from_secs(1);
const CALL_TIMEOUT: Duration = Duration::from_secs(3);

static LEADING: LazyLock<IntGauge> = LazyLock::new(|| {
    register_int_gauge!("drover_operator_leading", "1 in the replica that holds the Lease.").expect("registered once")
});

pub fn holder(lease: &Lease) -> Option<&str> {
    lease.spec.as_ref()?.holder_identity.as_deref().filter(|holder| !holder.is_empty())
}

pub struct Election {
    leases: Api<Lease>,
    pod: String,
}

impl Election {
    pub fn new(client: Client, pod: &str) -> Self {
        LEADING.set(0);
        Self { leases: Api::default_namespaced(client), pod: pod.into() }
    }

    /// Returns once this replica holds the Lease. Calls `standing_by` while another does.
    pub async fn win(&self, standing_by: impl Fn()) {
        // Expiry is measured on our own clock, and only over time in which the API server answered: a holder cannot
        // renew during an outage either.
        let mut unchanged: Option<(Option<String>, Instant)> = None;
        loop {
            let attempt = async {
                let lease = self.leases.get_opt(names::OPERATOR).await?;
                if let Some(lease) = lease.as_ref().filter(|lease| holder(lease).is_some_and(|pod| pod != self.pod)) {
                    let version = &lease.metadata.resource_version;
                    unchanged.take_if(|(seen, _)| seen != version);
                    if unchanged.get_or_insert_with(|| (version.clone(), Instant::now())).1.elapsed() < DURATION {
                        return Ok(false);
                    }
                }
                self.write(lease, Some(&self.pod)).await.map(|()| true)
            };
            match bounded(attempt).await {
                Some(true) => return LEADING.set(1),
                Some(false) => standing_by(),
                None => unchanged = None,
            }
            sleep(PERIOD / 2).await;
        }
    }

    /// Renews the Lease until another has it, and names that one.
    pub async fn hold(&self) -> String {
        loop {
            sleep(PERIOD).await;
            let attempt = async {
                let lease = self.leases.get_opt(names::OPERATOR).await?;
                match lease.as_ref().and_then(holder).filter(|pod| *pod != self.pod) {
                    Some(other) => Ok(Some(other.to_owned())),
                    None => self.write(lease, Some(&self.pod)).await.map(|()| None),
                }
            };
            if let Some(Some(other)) = bounded(attempt).await {
                return other;
            }
        }
    }

    /// Frees the Lease if it is ours, so that the other replica need not wait for it to expire.
    pub async fn resign(&self) {
        LEADING.set(0);
        bounded(async {
            match self.leases.get_opt(names::OPERATOR).await? {
                Some(lease) if holder(&lease) == Some(&self.pod) => self.write(Some(lease), None).await,
                _ => Ok(()),
            }
        })
        .await;
    }

    /// Fails if the Lease has changed since `seen` was read.
    async fn write(&self, seen: Option<Lease>, pod: Option<&str>) -> kube::Result<()> {
        let exists = seen.is_some();
        let mut lease = seen.unwrap_or_else(|| Lease { metadata: names::metadata(names::OPERATOR), spec: None });
        let (acquired, now) = (pod.is_some() && holder(&lease) != pod, MicroTime(Timestamp::now()));
        let spec = lease.spec.get_or_insert_default();
        if acquired {
            spec.acquire_time = Some(now.clone());
            spec.lease_transitions = Some(spec.lease_transitions.map_or(0, |count| count.saturating_add(1)));
        }
        spec.holder_identity = pod.map(Into::into);
        spec.lease_duration_seconds = Some(DURATION.as_secs() as i32);
        spec.renew_time = Some(now);
        if exists {
            self.leases.replace(names::OPERATOR, &PostParams::default(), &lease).await.map(drop)
        } else {
            self.leases.create(&PostParams::default(), &lease).await.map(drop)
        }
    }
}

async fn bounded<T>(call: impl Future<Output = kube::Result<T>>) -> Option<T> {
    match timeout(CALL_TIMEOUT, call).await {
        Ok(Ok(value)) => return Some(value),
        Ok(Err(kube::Error::Api(status))) if status.is_conflict() || status.is_already_exists() => {}
        Ok(Err(error)) => tracing::warn!(%error, "cannot reach the Lease"),
        Err(_) => tracing::warn!("the API server is slow to answer for the Lease"),
    }
    None
}
