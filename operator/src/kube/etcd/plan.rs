//! Decides which member of the bundled etcd moves to another node, and which nodes must wait for that. No I/O.

use std::time::Duration;

use drover_model::Outlook;

#[derive(Clone, Debug, PartialEq)]
pub enum Home {
    /// It is between two nodes.
    Unsettled,
    Node(String, Outlook),
    /// Its node was deleted.
    Gone,
}

#[derive(Clone, Debug)]
pub struct Member {
    pub home: Home,
    /// It has just answered with a quorum behind it.
    pub serves: bool,
    /// It has served from the volume that it has, and that volume's node exists.
    pub has_data: bool,
    /// For how long its home and its answer have been so.
    pub unchanged: Duration,
}

impl Member {
    fn may_go(&self) -> bool {
        matches!(self.home, Home::Node(_, outlook) if outlook.may_go())
    }

    pub fn is_sound(&self) -> bool {
        self.serves && matches!(self.home, Home::Node(..))
    }
}

fn quorum(members: &[Member]) -> usize {
    members.len() / 2 + 1
}

pub fn has_member(members: &[Member], node: &str) -> bool {
    members.iter().any(|member| matches!(&member.home, Home::Node(name, _) if name == node))
}

/// Why etcd could not do without the node.
pub fn hold(members: &[Member], node: &str) -> Option<String> {
    let others = members.iter().filter(|member| !has_member(std::slice::from_ref(member), node));
    let staying = others.filter(|member| member.is_sound() && !member.may_go()).count();
    (has_member(members, node) && staying < quorum(members)).then(|| match members.len() {
        1 => format!("{node} has the only copy of the catalog: back it up before you remove the node"),
        _ => format!(
            "{node} has a member of etcd, which would lose its quorum. Drover moves the members one at a time, each to \
             a node that has none, while the other two are up"
        ),
    })
}

/// The member that is to start empty on another node. One that works is given up only if there is a `spare` one.
pub fn next_to_move(members: &[Member], has_spare: bool, grace: Duration) -> Option<usize> {
    let is_crowd = members.iter().filter(|it| it.may_go()).count() + quorum(members) > members.len();
    (0..members.len()).find(|&at| {
        let member = &members[at];
        let others = members.iter().enumerate().filter(|&(other, it)| other != at && it.is_sound());
        let is_due = match member.home {
            Home::Unsettled => false,
            Home::Gone => true,
            Home::Node(_, Outlook::Leaving) => has_spare,
            Home::Node(..) if member.may_go() && is_crowd => has_spare && member.unchanged >= Outlook::LEAST_CORDON,
            Home::Node(..) => has_spare && !member.serves && member.unchanged >= grace,
        };
        is_due && others.count() >= quorum(members)
    })
}

/// Whether too many members have gone with their nodes for the rest ever to have a quorum. One that was moved counts
/// only once it has joined, which takes a quorum too.
pub fn is_lost(members: &[Member]) -> bool {
    members.iter().any(|member| member.home == Home::Gone)
        && members.iter().filter(|member| member.has_data).count() < quorum(members)
        && !members.iter().any(|member| member.serves)
}

#[cfg(test)]
mod tests {
    use Outlook::*;

    use super::*;

    const GRACE: Duration = Duration::from_secs(300);

    fn members(states: [(Outlook, bool); 3], seconds: u64) -> Vec<Member> {
        let member = |(at, (outlook, serves)): (usize, _)| Member {
            home: Home::Node(at.to_string(), outlook),
            serves,
            has_data: true,
            unchanged: Duration::from_secs(seconds),
        };
        states.into_iter().enumerate().map(member).collect()
    }

    #[test]
    fn a_reboot_moves_no_member_and_one_that_stays_down_moves() {
        let rebooting = |seconds| members([(Staying, true), (Cordoned, false), (Staying, true)], seconds);
        assert_eq!((next_to_move(&rebooting(200), true, GRACE), hold(&rebooting(0), "1")), (None, None));
        assert_eq!([true, false].map(|spare| next_to_move(&rebooting(300), spare, GRACE)), [Some(1), None]);
    }

    #[test]
    fn members_leave_one_at_a_time_and_their_nodes_wait_for_a_quorum_elsewhere() {
        let mut all = members([(Leaving, true), (Leaving, true), (Cordoned, false)], 10);
        assert_eq!(next_to_move(&all, true, GRACE), Some(2), "the one that is down goes first");
        all[2].home = Home::Unsettled;
        assert_eq!(next_to_move(&all, true, GRACE), None);
        let all = members([(Leaving, true), (Leaving, true), (Staying, true)], 0);
        assert!(next_to_move(&all, true, GRACE) == Some(0) && hold(&all, "1").is_some() && hold(&all, "7").is_none());
        assert_eq!(hold(&members([(Staying, true), (Leaving, true), (Staying, true)], 0), "1"), None);
    }

    #[test]
    fn an_etcd_that_is_not_the_charts_has_no_member_to_move_or_wait_for() {
        assert_eq!((next_to_move(&[], true, GRACE), hold(&[], "1")), (None, None));
    }

    #[test]
    fn two_deleted_nodes_are_a_loss_and_one_is_repaired() {
        let mut all = members([(Staying, false), (Staying, true), (Staying, true)], 0);
        (all[0].home, all[0].has_data) = (Home::Gone, false);
        assert_eq!((next_to_move(&all, false, GRACE), is_lost(&all)), (Some(0), false));
        (all[1].home, all[1].serves, all[2].serves) = (Home::Gone, false, false);
        all[1].has_data = false;
        assert_eq!((next_to_move(&all, true, GRACE), is_lost(&all)), (None, true));

        all[0].home = Home::Node("spare".into(), Staying);
        assert!(is_lost(&all), "the first was moved, and had not joined when the second went");
        all[0].has_data = true;
        assert!(!is_lost(&all), "the two that have data may only be starting");
    }
}
