//! Links that carry nothing, in one direction or both, and links that are slow.

use std::time::Duration;

use super::strike::{Strike, any};
use crate::machine::{self, HostId, draw};
use crate::model::history::Effect::{SessionLoss, Wait};

const DELAY: [Duration; 2] = [Duration::from_millis(5), Duration::from_secs(3)];

/// Some of the links between one host and others: those to it, those from it, or both.
fn links(strike: &Strike, is_to_all: bool) -> (Vec<(HostId, HostId)>, String) {
    let mut others = strike.world.cluster.hosts();
    others.push(strike.world.cluster.operators.etcd.host);
    let host = others.swap_remove(draw(|rng| rng.usize(..others.len())));
    if !is_to_all {
        others = vec![*any(&others), *any(&others)];
    }
    let (sign, directions) = *any(&[("->", &[true][..]), ("<-", &[false]), ("<->", &[true, false])]);
    let both = |&other| directions.iter().map(move |&is_out| if is_out { (host, other) } else { (other, host) });
    let names = Vec::from_iter(others.iter().map(|other| other.name()));
    (others.iter().flat_map(both).collect(), format!("{} {sign} {}", host.name(), names.join(", ")))
}

fn cut(strike: &mut Strike, is_from_all: bool) -> Option<()> {
    let (links, names) = links(strike, is_from_all);
    strike.begin(&[Wait, SessionLoss], names);
    machine::with(|machine| links.iter().for_each(|&(from, to)| machine.link(from, to).cuts += 1));
    strike.last();
    machine::with(|machine| links.iter().for_each(|&(from, to)| machine.link(from, to).cuts -= 1));
    Some(())
}

pub fn partition(strike: &mut Strike) -> Option<()> {
    cut(strike, false)
}

pub fn isolation(strike: &mut Strike) -> Option<()> {
    cut(strike, true)
}

pub fn delay(strike: &mut Strike) -> Option<()> {
    let ((links, names), delay) = (links(strike, machine::one_in(2)), machine::between(DELAY[0], DELAY[1]));
    strike.begin(&[Wait, SessionLoss], format!("{names}, by {delay:?}"));
    machine::with(|machine| links.iter().for_each(|&(from, to)| machine.link(from, to).delay += delay));
    strike.last();
    machine::with(|machine| links.iter().for_each(|&(from, to)| machine.link(from, to).delay -= delay));
    Some(())
}
