//! Publishes an Event when what there is to say about an object changes, and not otherwise.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use k8s_openapi::api::core::v1::ObjectReference;
use kube::Client;
use kube::runtime::events::{Event, EventType, Recorder, Reporter};

use super::names;

/// The API server refuses a longer note.
const NOTE_BYTES: usize = 1024;
/// What has not been asked about for this long has been deleted.
const FORGET_AFTER: Duration = Duration::from_secs(600);

pub struct Events {
    client: Client,
    reporter: Reporter,
    /// By object and topic: the last warning, and when it was last found to hold.
    warnings: HashMap<(String, &'static str), (String, Instant)>,
}

impl Events {
    pub fn new(client: &Client, pod: &str) -> Self {
        let reporter = Reporter { controller: names::OPERATOR.into(), instance: Some(pod.into()) };
        Self { client: client.clone(), reporter, warnings: HashMap::new() }
    }

    /// An Event is a courtesy: one that cannot be stored is logged, and fails nothing.
    pub async fn publish(&self, object: &ObjectReference, type_: EventType, reason: &str, note: &str) {
        let note = Some(note[..note.floor_char_boundary(NOTE_BYTES)].to_owned());
        let event = Event { type_, reason: reason.into(), note, action: "Reconcile".into(), secondary: None };
        // A recorder that is kept counts Events of one reason as repeats, and shows only the first one's note.
        let recorder = Recorder::new(self.client.clone(), self.reporter.clone());
        if let Err(error) = recorder.publish(&event, object).await {
            tracing::warn!(%error, reason, object = object.name, "cannot publish an Event");
        }
    }

    /// Warns once for each `reason` in a row. Returns whether the absence of one ends an earlier warning.
    pub async fn track(
        &mut self,
        object: &ObjectReference,
        topic: &'static str,
        warning: Option<(&str, &str)>,
    ) -> bool {
        let key = (object.uid.clone().unwrap_or_default(), topic);
        let Some((reason, note)) = warning else { return self.warnings.remove(&key).is_some() };
        if self.warnings.insert(key, (reason.into(), Instant::now())).is_none_or(|(before, _)| before != reason) {
            self.warnings.retain(|_, (_, seen)| seen.elapsed() < FORGET_AFTER);
            self.publish(object, EventType::Warning, reason, note).await;
        }
        false
    }
}
