//! What the operator keeps in the catalog's settings, as JSON with a format version.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use drover_catalog::Catalog;
use drover_planner::Membership;
use drover_proto::rpc::{CallError, ErrorCode};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use super::Shared;

const FORMAT: u32 = 1;
/// Well within what the catalog takes in one call.
const BATCH_BYTES: usize = 256 << 10;
// These keys are part of the stored format, so they keep the name that the membership first had.
const MEMBERS: &str = "roster/members/";
const POOLS: &str = "roster/pools/";
const POLICIES: &str = "roster/policies/";
const SIZES: &str = "roster/sizes/";
const BOOSTED: &str = "roster/boosted/";

pub type Change = (String, Option<Vec<u8>>);

#[derive(Serialize, Deserialize)]
struct Stored<T> {
    format: u32,
    value: T,
}

pub fn put<T: Serialize>(key: String, value: &T) -> Result<Change, CallError> {
    match serde_json::to_vec(&Stored { format: FORMAT, value }) {
        Ok(bytes) => Ok((key, Some(bytes))),
        Err(error) => Err(CallError::new(ErrorCode::Invalid, format!("cannot store {key}: {error}"))),
    }
}

/// In as many calls as it takes.
pub async fn put_all(catalog: &Catalog, changes: Vec<Change>) -> Result<(), CallError> {
    let (mut batch, mut bytes) = (Vec::new(), 0);
    for change in changes {
        bytes += change.0.len() + change.1.as_ref().map_or(0, Vec::len);
        batch.push(change);
        if bytes >= BATCH_BYTES {
            catalog.put_settings(std::mem::take(&mut batch)).await?;
            bytes = 0;
        }
    }
    if !batch.is_empty() {
        catalog.put_settings(batch).await?;
    }
    Ok(())
}

/// The values under `prefix`, by the rest of their keys.
pub fn load<K: From<String> + Ord, T: DeserializeOwned>(
    catalog: &Catalog,
    prefix: &str,
) -> Result<BTreeMap<K, T>, CallError> {
    let decode = |(key, bytes): (String, Vec<u8>)| {
        let damaged = |error| CallError::new(ErrorCode::Internal, format!("the catalog's {key} is damaged: {error}"));
        let Stored::<IgnoredAny> { format, .. } = serde_json::from_slice(&bytes).map_err(damaged)?;
        if format > FORMAT {
            let message = format!(
                "the catalog's {key} has format {format}, and this release reads up to {FORMAT}: use a newer release"
            );
            return Err(CallError::new(ErrorCode::Precondition, message));
        }
        let Stored { value, .. } = serde_json::from_slice(&bytes).map_err(damaged)?;
        Ok((key[prefix.len()..].to_owned().into(), value))
    };
    catalog.settings(prefix).into_iter().map(decode).collect()
}

pub fn load_membership(catalog: &Catalog) -> Result<Membership, CallError> {
    Ok(Membership {
        members: load(catalog, MEMBERS)?,
        pools: load(catalog, POOLS)?,
        policies: load(catalog, POLICIES)?,
        boosted: load::<String, _>(catalog, BOOSTED)?.into_values().collect(),
        sizes: load(catalog, SIZES)?,
        version: 0,
    })
}

fn differences<K: Ord + Display, T: PartialEq + Serialize>(
    prefix: &str,
    old: &BTreeMap<K, T>,
    new: &BTreeMap<K, T>,
) -> Result<Vec<Change>, CallError> {
    let changed = new.iter().filter(|(key, value)| old.get(key) != Some(value));
    let removed = old.keys().filter(|key| !new.contains_key(key)).map(|key| Ok((format!("{prefix}{key}"), None)));
    changed.map(|(key, value)| put(format!("{prefix}{key}"), value)).chain(removed).collect()
}

/// Writes the changes to the planner's membership.
pub struct MembershipStore {
    saved: tokio::sync::Mutex<Membership>,
    version: AtomicU64,
}

impl MembershipStore {
    pub fn new(saved: Membership) -> Self {
        Self { version: saved.version.into(), saved: saved.into() }
    }

    /// Returns once the membership is durable as of `version`, or as of now if that is earlier.
    pub async fn save(&self, shared: &Arc<Shared>, version: u64) -> Result<(), CallError> {
        if self.version.load(Ordering::Acquire) >= version {
            return Ok(());
        }
        let mut saved = self.saved.lock().await;
        let known = saved.version;
        // Those who waited together share one write.
        if known >= version {
            return Ok(());
        }
        let newer = move |shared: &Shared| {
            Some(shared.state.lock().planner.membership()).filter(|new| new.version > known).cloned()
        };
        let Some(new) = shared.blocking(newer).await else { return Ok(()) };
        let boosted = |membership: &Membership| membership.boosted.iter().map(|&id| (id, id)).collect();
        let changes = [
            differences(SIZES, &saved.sizes, &new.sizes)?,
            differences(POOLS, &saved.pools, &new.pools)?,
            differences(POLICIES, &saved.policies, &new.policies)?,
            differences(MEMBERS, &saved.members, &new.members)?,
            differences(BOOSTED, &boosted(&saved), &boosted(&new))?,
        ];
        put_all(&shared.catalog, changes.into_iter().flatten().collect()).await?;
        self.version.store(new.version, Ordering::Release);
        *saved = new;
        Ok(())
    }
}
