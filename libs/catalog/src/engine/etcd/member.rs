//! Decides how one member of the bundled etcd starts, so that one whose data is gone rejoins with no help.
//!
//! A member that lost its data has forgotten its votes, and must not come back under its old identity. It has the
//! others remove that, and joins as a new member at the same address.

use std::fs;
use std::io::{self, Read};
use std::path::Path;
use std::time::Duration;

use super::client::wire::{MemberAddRequest, MemberListRequest, MemberListResponse, MemberRemoveRequest, RangeRequest};
use super::client::{Client, within};
use crate::engine::EngineError;

const CALL_TIMEOUT: Duration = Duration::from_secs(3);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub name: String,
    pub peer_url: String,
    pub client_url: String,
}

/// The values of etcd's `initial-cluster` and `initial-cluster-state`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Start {
    pub initial_cluster: String,
    pub existing: bool,
}

/// What a data directory says of its owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Owner {
    member: u64,
    cluster: u64,
}

/// Returns once etcd can be started as the member `name`. It waits for as long as that is not safe: when the member has
/// no data, the others have no quorum, and `may_bootstrap` is false. That must be true only until the cluster has
/// first held a catalog, or an empty cluster could be founded beside the one that has it.
pub async fn prepare_member(
    name: &str,
    members: &[Member],
    data_dir: &Path,
    tls_dir: Option<&Path>,
    may_bootstrap: bool,
) -> Result<Start, EngineError> {
    let failed = |error: io::Error| EngineError::Failed(format!("cannot use {}: {error}", data_dir.display()));
    let this = members.iter().find(|member| member.name == name);
    let this = this.ok_or_else(|| EngineError::Failed(format!("{name:?} is not one of the members of etcd")))?;
    let configured = || members.iter().map(|member| format!("{}={}", member.name, member.peer_url)).collect::<Vec<_>>();
    let as_configured = |existing| Start { initial_cluster: configured().join(","), existing };
    loop {
        let quorum = ask_others(this, members, tls_dir).await;
        if let Some(log) = first_log_bytes(data_dir).map_err(failed)? {
            let replaced =
                quorum.as_ref().ok().zip(owner(&log)).is_some_and(|((_, list), owner)| was_removed(owner, list));
            if !replaced {
                return Ok(as_configured(true));
            }
            tracing::warn!(name, "this data is of a member that was replaced; setting it aside");
        }
        let cause = match quorum {
            Ok((client, list)) => {
                set_aside(data_dir).map_err(failed)?;
                match join(this, members, client, &list).await {
                    Ok(start) => return Ok(start),
                    Err(cause) => cause,
                }
            }
            Err(_) if may_bootstrap => return set_aside(data_dir).map(|()| as_configured(false)).map_err(failed),
            Err(cause) => format!("this member has no data, and the others have no quorum: {cause}"),
        };
        tracing::warn!(name, cause, "cannot join etcd yet");
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}

/// Whether the member answers a read of `key`, which it does only with a quorum behind it.
pub async fn serves(url: &str, tls_dir: Option<&Path>, key: &str) -> bool {
    let Ok(client) = Client::new(url, tls_dir) else { return false };
    within(CALL_TIMEOUT, client.kv().range(RangeRequest::one(key))).await.is_ok()
}

/// Sets the member's data aside unless it is of the cluster that was founded with `token`.
pub fn adopt_token(data_dir: &Path, token: &str) -> io::Result<()> {
    let file = data_dir.with_extension("token");
    match fs::read(&file) {
        Ok(known) if known == token.as_bytes() => return Ok(()),
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
        _ => {}
    }
    fs::create_dir_all(data_dir)?;
    set_aside(data_dir)?;
    fs::File::open(data_dir)?.sync_all()?;
    fs::write(&file, token)?;
    file.ancestors().take(2).try_for_each(|path| fs::File::open(path)?.sync_all())
}

/// The membership, from another member that has a quorum behind it.
async fn ask_others(
    this: &Member,
    members: &[Member],
    tls_dir: Option<&Path>,
) -> Result<(Client, MemberListResponse), String> {
    let mut outcome = Err("there is no other member".to_owned());
    for other in members.iter().filter(|&other| other != this) {
        let ask = async {
            let client = Client::new(&other.client_url, tls_dir)?;
            // A read is answered only with a quorum, and only once this member has caught up with it.
            within(CALL_TIMEOUT, client.kv().range(RangeRequest::one("quorum"))).await?;
            let list = within(CALL_TIMEOUT, client.cluster().member_list(MemberListRequest {})).await?;
            Ok((client, list))
        };
        outcome = ask.await.map_err(|cause: String| format!("{}: {cause}", other.client_url));
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}

fn was_removed(owner: Owner, list: &MemberListResponse) -> bool {
    list.header.is_some_and(|header| header.cluster_id == owner.cluster)
        && list.members.iter().all(|member| member.id != owner.member)
}

/// Each step can be repeated after a crash: the list says which are done.
async fn join(this: &Member, members: &[Member], client: Client, list: &MemberListResponse) -> Result<Start, String> {
    let mut joined = list.members.clone();
    let old = joined.iter().find(|member| member.peer_urls.contains(&this.peer_url));
    // One that has never run has told nobody where it serves, and has nothing to forget.
    if old.is_none_or(|old| !old.client_urls.is_empty()) {
        if let Some(old) = old {
            within(CALL_TIMEOUT, client.cluster().member_remove(MemberRemoveRequest { id: old.id })).await?;
            tracing::info!(name = this.name, "removed the member whose data is gone");
        }
        let new = MemberAddRequest { peer_urls: vec![this.peer_url.clone()] };
        joined = within(CALL_TIMEOUT, client.cluster().member_add(new)).await?.members;
    }
    let entries = joined.iter().flat_map(|member| {
        member.peer_urls.iter().map(move |url| match members.iter().find(|known| known.peer_url == *url) {
            Some(known) => format!("{}={url}", known.name),
            None => format!("{:x}={url}", member.id),
        })
    });
    Ok(Start { initial_cluster: entries.collect::<Vec<_>>().join(","), existing: true })
}

/// Moves what is left of an earlier member out of etcd's way. The last such remains are kept.
fn set_aside(data_dir: &Path) -> io::Result<()> {
    let (member, aside) = (data_dir.join("member"), data_dir.join("member.replaced"));
    if !member.try_exists()? {
        return Ok(());
    }
    if aside.try_exists()? {
        fs::remove_dir_all(&aside)?;
    }
    fs::rename(member, aside)
}

/// The start of one file of the member's write-ahead log. Like etcd, we take a directory with no such file for empty.
fn first_log_bytes(data_dir: &Path) -> io::Result<Option<Vec<u8>>> {
    let entries = match fs::read_dir(data_dir.join("member/wal")) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        entries => entries?,
    };
    for entry in entries {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "wal") {
            let mut bytes = Vec::new();
            fs::File::open(path)?.take(256).read_to_end(&mut bytes)?;
            return Ok(Some(bytes));
        }
    }
    Ok(None)
}

/// Every log file starts with a checksum record and then its owner, each a protobuf message after a length of seven
/// bytes and a byte that tells the padding. `None` for anything else, which leaves the decision to etcd.
fn owner(log: &[u8]) -> Option<Owner> {
    const METADATA: u64 = 1;
    let (first, rest) = log.split_first_chunk::<8>()?;
    let record = rest.get(usize::from(first[0]) + usize::from(first[7] & 7) + 8..)?;
    let mut fields = record;
    let mut field = |tag: u8| {
        let value;
        (value, fields) = postcard::take_from_bytes::<u64>(fields.strip_prefix(&[tag])?).ok()?;
        Some(value)
    };
    // The record's type, checksum and length of data; then, in the data, the two ids.
    let (kind, _, _, member, cluster) = (field(0x08)?, field(0x10)?, field(0x1a)?, field(0x08)?, field(0x10)?);
    (kind == METADATA).then_some(Owner { member, cluster })
}
