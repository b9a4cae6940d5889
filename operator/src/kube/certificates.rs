//! Keeps the authorities and the certificates that they issue in Secrets, and renews the certificates.
//!
//! Every replica does this, before any election, since etcd cannot start without it. Writes are conditional, so
//! replicas that race agree. The Secrets belong to no Helm release: they outlive an uninstall, with the data.

use std::path::PathBuf;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Context;
use drover_proto::tls::{Authority, CA_FILE, CERT_FILE, Credentials, Identity, KEY_FILE, Role};
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::api::PostParams;
use kube::{Api, Client};
use parking_lot::Mutex;
use prometheus::{GaugeVec, register_gauge_vec};
use tokio::time::sleep;

use super::{RETRY, names, round};
use crate::Args;

static EXPIRY: LazyLock<GaugeVec> = LazyLock::new(|| {
    let help = "When the certificate in a Secret expires, in seconds since 1970.";
    register_gauge_vec!("drover_certificate_expiry_timestamp_seconds", help, &["secret"]).expect("registered once")
});

/// The operator's own certificate, which is never stored.
#[derive(Clone)]
pub struct Certificates {
    identity: Arc<Mutex<Identity>>,
    credentials: Credentials,
}

struct Issuer {
    secrets: Api<Secret>,
    namespace: String,
    lifetime: Duration,
    /// Where the engine looks for its certificate, if etcd is ours.
    etcd_dir: Option<PathBuf>,
}

impl Certificates {
    /// Returns once every Secret is in order, and keeps them so from then on.
    pub async fn start(client: Client, args: &Args) -> Self {
        let issuer = Issuer {
            namespace: client.default_namespace().into(),
            secrets: Api::default_namespaced(client),
            lifetime: args.kube.certificate_lifetime,
            etcd_dir: args.engine.etcd_tls.clone().filter(|_| args.engine.etcd_bundled),
        };
        let mut first = None;
        let certificates = loop {
            round("certificates", async {
                let identity = issuer.reconcile(None).await?;
                first = Some(Self {
                    credentials: Credentials::new(identity.clone())?,
                    identity: Arc::new(Mutex::new(identity)),
                });
                Ok(())
            })
            .await;
            match first.take() {
                Some(certificates) => break certificates,
                None => sleep(RETRY).await,
            }
        };
        let own = certificates.clone();
        tokio::spawn(async move {
            loop {
                sleep((issuer.lifetime / 30).clamp(RETRY, 60 * RETRY)).await;
                round("certificates", async {
                    let identity = issuer.reconcile(Some(own.identity())).await?;
                    own.credentials.replace(identity.clone())?;
                    *own.identity.lock() = identity;
                    Ok(())
                })
                .await;
            }
        });
        certificates
    }

    pub fn credentials(&self) -> Credentials {
        self.credentials.clone()
    }

    pub fn identity(&self) -> Identity {
        self.identity.lock().clone()
    }

    pub fn authority(&self) -> String {
        self.identity.lock().ca.clone()
    }
}

impl Issuer {
    /// Returns the operator's certificate: `own`, unless the others have been renewed since.
    async fn reconcile(&self, own: Option<Identity>) -> anyhow::Result<Identity> {
        let authority = self.authority(names::AUTHORITY_SECRET).await?;
        let agent = self.identity(names::AGENT_SECRET, &authority, Role::Agent, &[]).await?;
        let admin = self.identity(names::ADMIN_SECRET, &authority, Role::Admin, &[]).await?;
        if let Some(dir) = &self.etcd_dir {
            // An authority of its own, so that an agent's certificate does not open etcd.
            let authority = self.authority(names::ETCD_AUTHORITY_SECRET).await?;
            let members = [format!("*.{}.{}.svc", names::ETCD, self.namespace)];
            let identity = self.identity(names::ETCD_SECRET, &authority, Role::Operator, &members).await?;
            if Identity::load(dir).ok().as_ref() != Some(&identity) {
                identity.save(dir)?;
            }
        }
        let term = agent.term()?.spanning(admin.term()?);
        let service = [format!("{}.{}.svc", names::OPERATOR, self.namespace)];
        match own.filter(|own| own.ca == authority.cert && own.term().is_ok_and(|own| own == term)) {
            Some(own) => Ok(own),
            None => Ok(authority.issue_for(Role::Operator, &service, term)?),
        }
    }

    async fn authority(&self, name: &str) -> anyhow::Result<Authority> {
        let secret = match self.secrets.get_opt(name).await? {
            Some(secret) => secret,
            None => {
                let Authority { cert, key } = Authority::generate()?;
                self.store(name, None, &[(CERT_FILE, &cert), (KEY_FILE, &key)]).await?
            }
        };
        let stored = authority_in(&secret)?;
        let Some(Authority { cert, key }) = stored.extended()? else { return Ok(stored) };
        authority_in(&self.store(name, Some(secret), &[(CERT_FILE, &cert), (KEY_FILE, &key)]).await?)
    }

    async fn identity(
        &self,
        name: &str,
        authority: &Authority,
        role: Role,
        alt_names: &[String],
    ) -> anyhow::Result<Identity> {
        let secret = self.secrets.get_opt(name).await?;
        let stored = secret.as_ref().and_then(|secret| identity_in(secret).ok());
        let identity = match authority.renewal(stored.as_ref(), self.lifetime) {
            None => stored.context("a certificate that is missing was not renewed")?,
            Some(term) => {
                let Identity { ca, cert, key } = authority.issue_for(role, alt_names, term)?;
                identity_in(&self.store(name, secret, &[(CA_FILE, &ca), (CERT_FILE, &cert), (KEY_FILE, &key)]).await?)?
            }
        };
        EXPIRY.with_label_values(&[name]).set(identity.expiry()?.duration_since(UNIX_EPOCH)?.as_secs_f64());
        Ok(identity)
    }

    /// Returns what the Secret then holds, which is the other replica's if that came first.
    async fn store(&self, name: &str, seen: Option<Secret>, files: &[(&str, &str)]) -> anyhow::Result<Secret> {
        let data = Some(files.iter().map(|&(file, text)| (file.to_owned(), ByteString(text.into()))).collect());
        let written = match seen {
            Some(seen) => self.secrets.replace(name, &PostParams::default(), &Secret { data, ..seen }).await,
            None => {
                let type_ = Some("kubernetes.io/tls".into());
                let secret = Secret { metadata: names::metadata(name), type_, data, ..Default::default() };
                self.secrets.create(&PostParams::default(), &secret).await
            }
        };
        match written {
            Err(kube::Error::Api(status)) if status.is_conflict() || status.is_already_exists() => {
                Ok(self.secrets.get(name).await?)
            }
            written => Ok(written.inspect(|_| tracing::info!(secret = name, "issued a certificate"))?),
        }
    }
}

fn authority_in(secret: &Secret) -> anyhow::Result<Authority> {
    Ok(Authority { cert: field(secret, CERT_FILE)?, key: field(secret, KEY_FILE)? })
}

pub fn identity_in(secret: &Secret) -> anyhow::Result<Identity> {
    Ok(Identity { ca: field(secret, CA_FILE)?, cert: field(secret, CERT_FILE)?, key: field(secret, KEY_FILE)? })
}

fn field(secret: &Secret, key: &str) -> anyhow::Result<String> {
    let text = secret.data.as_ref().and_then(|data| String::from_utf8(data.get(key)?.0.clone()).ok());
    text.with_context(|| format!("the Secret {} has no {key}", secret.metadata.name.as_deref().unwrap_or_default()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_certificate_is_renewed_with_a_third_of_its_life_left_or_under_a_new_authority() {
        let (authority, hours) = (Authority::generate().unwrap(), |n: u64| Duration::from_secs(n * 3600));
        let is_fresh =
            |old: &Identity, authority: &Authority, lifetime| authority.renewal(Some(old), lifetime).is_none();
        let with_left = |left| authority.issue(Role::Agent, &[], hours(left)).unwrap();
        assert_eq!(
            [90, 31, 29, 0].map(|left| is_fresh(&with_left(left), &authority, hours(90))),
            [true, true, false, false]
        );
        assert!(!is_fresh(&with_left(90), &Authority::generate().unwrap(), hours(90)));
    }
}
