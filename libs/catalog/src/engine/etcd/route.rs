//! Which member of etcd gets the calls: the leader if it can be reached, since another would only pass commits on.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::EtcdConfig;
use super::client::Client;
use super::maintain::reach;

const STATUS_TIMEOUT: Duration = Duration::from_secs(1);
/// A search may fail, and a call that fails moves the route on.
const SEARCH_PERIOD: Duration = Duration::from_secs(30);

/// The member that calls go to, until one fails or the leader is found to be another.
#[derive(Default)]
pub struct Route {
    pub turn: usize,
    pub client: Option<Client>,
    /// In which of etcd's terms the leader was last looked for, and when.
    searched: Option<(u64, Instant)>,
}

impl Route {
    /// Says whether to look for the leader, now that a commit was answered in `term`.
    pub fn handle_commit(&mut self, term: u64, now: Instant) -> bool {
        let is_due = self.searched.is_none_or(|(known, at)| known != term || now >= at + SEARCH_PERIOD);
        self.searched = is_due.then_some((term, now)).or(self.searched);
        is_due
    }
}

pub async fn turn_to_leader(config: EtcdConfig, route: Arc<Mutex<Route>>, term: u64) {
    for (turn, url) in config.endpoints.iter().enumerate() {
        let Ok(Ok((client, status))) = tokio::time::timeout(STATUS_TIMEOUT, reach(&config, url)).await else {
            continue;
        };
        // One that is cut off from the others names itself for a while, in its old term.
        if status.header.is_some_and(|header| (header.member_id, header.raft_term) == (status.leader, term)) {
            let mut route = route.lock();
            if route.searched.is_some_and(|(known, _)| known == term) && route.turn % config.endpoints.len() != turn {
                (route.turn, route.client) = (turn, Some(client));
            }
            return;
        }
    }
}
