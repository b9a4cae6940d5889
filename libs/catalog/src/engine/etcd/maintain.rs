//! Keeps the bundled etcd small: drops its history, gives free pages back, and lifts the alarm that a full one raises.

use std::time::Duration;

use super::EtcdConfig;
use super::client::wire::alarm_request::Action;
use super::client::wire::{
    AlarmRequest, AlarmType, CompactionRequest, DefragmentRequest, StatusRequest, StatusResponse,
};
use super::client::{Client, within};

const CALL_TIMEOUT: Duration = Duration::from_secs(5);
const REWRITE_TIMEOUT: Duration = Duration::from_secs(120);
/// A member answers nothing while it is defragmented, so a little waste is left alone.
const MIN_WASTE_BYTES: i64 = 32 << 20;
/// A full etcd takes no writes, so it is looked for more often than a round is due.
const ALARM_PERIOD: Duration = Duration::from_secs(5);

pub async fn run(config: EtcdConfig, period: Duration) {
    let mut last = tokio::time::Instant::now();
    loop {
        let due = last.elapsed() >= period;
        if due {
            last = tokio::time::Instant::now();
        }
        if let Err(cause) = round(&config, due).await {
            tracing::warn!(cause, "cannot compact or defragment etcd");
        }
        tokio::time::sleep(period.min(ALARM_PERIOD)).await;
    }
}

pub async fn reach(config: &EtcdConfig, url: &str) -> Result<(Client, StatusResponse), String> {
    let client = Client::new(url, config.tls_dir.as_deref())?;
    let status = within(CALL_TIMEOUT, client.maintenance().status(StatusRequest {})).await?;
    Ok((client, status))
}

async fn round(config: &EtcdConfig, due: bool) -> Result<(), String> {
    let mut members = Vec::new();
    for url in &config.endpoints {
        members.extend(reach(config, url).await.map(|(client, status)| (url, client, status)));
        if !due && !members.is_empty() && members.iter().all(|(.., status)| status.errors.is_empty()) {
            return Ok(());
        }
    }
    let all_up = members.len() == config.endpoints.len();
    let Some((_, first, status)) = members.first() else {
        return if due { Err("no member answers".into()) } else { Ok(()) };
    };
    let revision = status.header.map_or(0, |header| header.revision);
    let alarm = async |action: Action, alarm: AlarmType, member_id| {
        let request = AlarmRequest { action: action.into(), member_id, alarm: alarm.into() };
        within(CALL_TIMEOUT, first.maintenance().alarm(request)).await
    };
    let raised = alarm(Action::Get, AlarmType::None, 0).await?.alarms;
    let full: Vec<u64> =
        raised.iter().filter(|raised| raised.alarm() == AlarmType::Nospace).map(|raised| raised.member_id).collect();

    // Nothing reads the past, so all of it can go.
    match within(REWRITE_TIMEOUT, first.kv().compact(CompactionRequest { revision, physical: true })).await {
        Err(cause) if !cause.contains("has been compacted") => return Err(cause),
        _ => {}
    }
    // With one member down, stopping another would stop the catalog. If etcd is full, that has happened already.
    if all_up || !full.is_empty() {
        for (url, client, _) in &members {
            let status = within(CALL_TIMEOUT, client.maintenance().status(StatusRequest {})).await?;
            let waste = status.db_size - status.db_size_in_use;
            if !full.is_empty() || waste > MIN_WASTE_BYTES.max(status.db_size_in_use) {
                within(REWRITE_TIMEOUT, client.maintenance().defragment(DefragmentRequest {})).await?;
                tracing::info!(url, waste, "defragmented a member of etcd");
            }
        }
    }
    for member in full {
        alarm(Action::Deactivate, AlarmType::Nospace, member).await?;
        tracing::warn!(member, "etcd was full; it is compacted, and takes writes again");
    }
    Ok(())
}
