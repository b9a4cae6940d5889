//! Processes that die or stop, hosts that lose their power, and clocks that step.

use std::thread::sleep;

use super::strike::{Strike, Target, any, catch};
use crate::machine::{self, Pid, Watched, draw, one_in};
use crate::model::history::Effect::{SessionLoss, Wait};

fn crash(strike: &Strike, pid: Pid, held_down: &Watched<bool>) {
    let stays_down = one_in(3);
    held_down.change(|held| *held = stays_down);
    machine::with(|machine| machine.kill(pid));
    if stays_down {
        strike.last();
        held_down.change(|held| *held = false);
    }
}

pub fn agent_crash(strike: &mut Strike) -> Option<()> {
    let node = strike.claim_node()?;
    let agent = node.agent();
    catch(agent);
    strike.begin(&[Wait], &node.name);
    crash(strike, agent, &node.held_down);
    Some(())
}

pub fn agent_pause(strike: &mut Strike) -> Option<()> {
    let node = strike.claim_node()?;
    let agent = node.agent();
    catch(agent);
    strike.begin(&[Wait, SessionLoss], &node.name);
    strike.last();
    machine::with(|machine| machine.resume(agent));
    Some(())
}

/// The agent and the keeper die together, and the programs are started again on a new mount.
pub fn mount_death(strike: &mut Strike) -> Option<()> {
    let node = strike.claim_node()?;
    catch(node.agent());
    strike.begin(&[Wait, SessionLoss], &node.name);
    machine::with(|machine| machine.kill_all(node.host));
    strike.last();
    strike.world.boot(node);
    Some(())
}

pub fn power_loss(strike: &mut Strike) -> Option<()> {
    let node = strike.claim_node()?;
    catch(node.agent());
    strike.begin(&[Wait], &node.name);
    strike.world.power_off(node);
    strike.last();
    strike.world.power_on(node);
    Some(())
}

/// Every node and operator loses its power at one instant.
pub fn blackout(strike: &mut Strike) -> Option<()> {
    let (world, operators) = (strike.world, strike.world.cluster.operators);
    let nodes = world.cluster.nodes;
    strike.claim(&Vec::from_iter(nodes.iter().map(|node| Target::Node(node.number)).chain([Target::Operator])))?;
    catch(any(nodes).agent());
    strike.begin(&[Wait], "everywhere");
    operators.held_down.change(|held| *held = true);
    machine::with(|machine| operators.hosts.iter().for_each(|&host| machine.power_off(host)));
    nodes.iter().for_each(|node| world.power_off(node));
    strike.last();
    machine::with(|machine| operators.hosts.iter().for_each(|&host| machine.power_on(host)));
    operators.held_down.change(|held| *held = false);
    nodes.iter().for_each(|node| world.power_on(node));
    Some(())
}

fn catch_leader(strike: &mut Strike) -> Option<Pid> {
    strike.claim(&[Target::Operator])?;
    Some(strike.world.cluster.operators.leader().0).inspect(|&leader| catch(leader))
}

pub fn operator_crash(strike: &mut Strike) -> Option<()> {
    let leader = catch_leader(strike)?;
    strike.begin(&[Wait], "the leader");
    crash(strike, leader, &strike.world.cluster.operators.held_down);
    Some(())
}

pub fn operator_pause(strike: &mut Strike) -> Option<()> {
    let leader = catch_leader(strike)?;
    strike.begin(&[Wait], "the leader");
    strike.last();
    machine::with(|machine| machine.resume(leader));
    Some(())
}

/// Another operator takes over from one that is only slow, and that goes on as if it led.
pub fn failover(strike: &mut Strike) -> Option<()> {
    let leader = catch_leader(strike)?;
    // A node that still talks to the old leader is silent to the new one.
    strike.begin(&[Wait, SessionLoss], "the leader is paused");
    strike.world.cluster.operators.fail_over();
    strike.last();
    machine::with(|machine| machine.resume(leader));
    sleep(strike.world.cluster.settings.catalog.lapse);
    Some(())
}

pub fn clock_step(strike: &mut Strike) -> Option<()> {
    let host = *any(&strike.world.cluster.hosts());
    let seconds = draw(|rng| rng.i64(-1..=1) * (1 << rng.u8(..28)));
    strike.begin(&[], format!("{} is {seconds} s ahead", host.name()));
    machine::with(|machine| machine.step_clock(host, seconds));
    Some(())
}
