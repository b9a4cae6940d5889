//! The keeper's side of its connection to the agent.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Instant;

use drover_proto::keeper::{
    Channel, KEEPS_JOINT_CHANGES, LOOKS_UP, Listener, Parting, ToAgent, ToKeeper, is_connected, notify, start_notifying,
};

use super::callers::Answerers;
use super::{Agent, Held, Shared, State, WATCH_INTERVAL, look_up};

/// Serves one agent at a time. The next is accepted only when the last has closed its socket, by exiting, so two never
/// read the same FUSE connection.
pub(super) fn listen(shared: &Shared, listener: &Listener) {
    loop {
        match listener.accept() {
            Ok(channel) => converse(shared, &Arc::new(channel)),
            Err(error) => {
                tracing::warn!(%error, "cannot accept the agent's connection");
                std::thread::sleep(WATCH_INTERVAL);
            }
        }
    }
}

fn converse(shared: &Shared, channel: &Arc<Channel>) {
    {
        let mut state = shared.state.lock();
        state.absence.handle_arrival();
        for held in state.mounts.values_mut() {
            held.served = None;
            channel.send(&ToAgent::Serve(held.id), Some(held.device.as_fd()));
        }
        channel.send(&ToAgent::Synced, None);
        [LOOKS_UP, KEEPS_JOINT_CHANGES].into_iter().for_each(|able| channel.send(&ToAgent::Notified(able), None));
        let answerers = Answerers::default();
        state.agent = Some(Agent { channel: channel.clone(), synced: false, parting: Parting::Unspoken, answerers });
    }
    while let Ok((message, descriptor)) = channel.receive() {
        let mut state = shared.state.lock();
        state.last_heard = Instant::now();
        if let ToKeeper::Notify { mount, ticket, message } = message {
            let device =
                state.mounts.get(&mount.volume).filter(|held| held.id == mount).map(|held| held.device.clone());
            drop(state);
            let channel = channel.clone();
            start_notifying(move || {
                device.iter().for_each(|device| notify(device, &message));
                channel.send(&ToAgent::Notified(ticket), None);
            });
        } else {
            handle(&mut state, message, descriptor);
            shared.changed.notify_all();
        }
    }
    channel.close();
    let mut state = shared.state.lock();
    state.agent = None;
    state.absence.handle_departure(Instant::now());
    tracing::info!("the agent has gone; its mounts are kept");
}

fn handle(state: &mut State, message: ToKeeper, descriptor: Option<OwnedFd>) {
    let Some(agent) = &mut state.agent else { return };
    match message {
        ToKeeper::Hold(id) => {
            if let Some(device) = descriptor.filter(|device| is_connected(device)) {
                state.mounts.entry(id.volume).or_insert(Held { id, device: Arc::new(device), served: None });
            }
        }
        ToKeeper::Synced => agent.synced = true,
        ToKeeper::Serving(id, outcome) => {
            if outcome.is_ok() {
                state.absence.handle_serving();
            }
            if let Some(held) = state.mounts.get_mut(&id.volume).filter(|held| held.id == id) {
                held.served = Some(outcome);
            }
        }
        ToKeeper::Farewell(farewell) => {
            agent
                .parting
                .handle(farewell, true)
                .inspect(|&answer| agent.channel.send(&ToAgent::Farewell(answer), None));
        }
        ToKeeper::AnswerOn => descriptor.into_iter().for_each(|socket| agent.answerers.add(socket.into(), state.pods)),
        ToKeeper::LookUp { mount, path } => look_up::start(mount, path),
        ToKeeper::Alive | ToKeeper::Notify { .. } => {}
    }
}
