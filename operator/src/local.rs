//! The operator of a local cluster: the embedded engine, and an authority and certificates kept in files.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, anyhow};
use drover_proto::observe;
use drover_proto::tls::{Authority, CERT_LIFETIME, Credentials, Identity, Role, TlsError};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::sleep;

use crate::{Args, Leader};

const RENEWAL_INTERVAL: Duration = Duration::from_secs(3600);

/// Issues the certificates that are missing, unusable, or in the last third of their life, and returns the operator's.
fn renew(dir: &Path) -> Result<Identity, TlsError> {
    let authority = Authority::load_or_generate(&dir.join("ca"))?;
    let [agent, admin] = [Role::Agent, Role::Admin].map(|role| {
        let dir = dir.join("tls").join(role.as_str());
        if let Some(term) = authority.renewal(Identity::load(&dir).ok().as_ref(), CERT_LIFETIME) {
            authority.issue_for(role, &[], term)?.save(&dir)?;
        }
        Identity::load(&dir)?.term()
    });
    authority.issue_for(Role::Operator, &[], agent?.spanning(admin?))
}

pub async fn run(dir: &Path, args: Args) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let serving = Arc::new(AtomicBool::new(false));
    let ready = serving.clone();
    let ready = move || if ready.load(Ordering::Relaxed) { Ok(()) } else { Err("the catalog is being opened".into()) };
    observe::serve(args.metrics, ready).await?;
    std::fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    // The engine admits one process, so only that one goes on to write certificates.
    let catalog = args.engine.open(Some(&dir.join("catalog"))).await?;
    let credentials = Credentials::new(renew(dir)?)?;
    let leader = Leader::start_local(catalog, credentials.clone(), args.listen, args.settings).await?;
    serving.store(true, Ordering::Relaxed);

    let renewals = async {
        loop {
            sleep(RENEWAL_INTERVAL).await;
            if let Err(error) = renew(dir).and_then(|identity| credentials.replace(identity)) {
                tracing::warn!(%error, "cannot renew the certificates");
            }
        }
    };
    let outcome = tokio::select! {
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
        cause = leader.failed() => Err(anyhow!(cause)),
        never = renewals => never,
    };
    leader.stop().await;
    outcome
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use super::*;

    #[test]
    fn a_certificate_is_renewed_before_it_expires_and_not_sooner() {
        let dir = tempfile::tempdir().unwrap();
        let (agent, admin) = (dir.path().join("tls/agent"), dir.path().join("tls/admin"));
        renew(dir.path()).unwrap();
        let kept = Identity::load(&admin).unwrap();
        let authority = Authority::load_or_generate(&dir.path().join("ca")).unwrap();
        authority.issue(Role::Agent, &[], CERT_LIFETIME / 4).unwrap().save(&agent).unwrap();
        renew(dir.path()).unwrap();
        assert!(Identity::load(&agent).unwrap().expiry().unwrap() > SystemTime::now() + CERT_LIFETIME / 2);
        assert!(Identity::load(&admin).unwrap() == kept);
    }
}
