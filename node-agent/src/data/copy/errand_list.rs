//! The errands in hand: which bytes are brought next, and how far each errand is. It is given the time.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use drover_model::limits::BLOCK_BYTES;
use drover_model::{BlockId, Span, VolumeId};
use drover_proto::cache::{Errand, ErrandProgress, MAX_ERRAND_SPANS, MAX_ERRANDS, Obstacle};
use drover_store::piece;

use crate::data::cache::CHUNK_BYTES;

/// After an obstacle.
const PAUSE: Duration = Duration::from_millis(250);

/// The part of an errand that one worker does at a time. It lies within one chunk.
#[derive(Clone, Debug)]
pub struct Leg {
    pub errand: u64,
    pub reason: Arc<str>,
    pub requested: bool,
    pub volume: VolumeId,
    pub span: Span,
    /// How much of the errand's own spans that is. Gaps of less than a piece are brought with them.
    bytes: u64,
}

struct Open {
    /// Without its spans.
    errand: Errand,
    waiting: VecDeque<(VolumeId, Span)>,
    retries: Vec<Leg>,
    /// The blocks of its legs that are under way.
    running: Vec<BlockId>,
    paused_until: Option<Instant>,
    /// When it last had a turn, in the count of all turns.
    turn: u64,
    progress: ErrandProgress,
}

impl Open {
    fn next_leg(&mut self) -> Option<Leg> {
        let &(volume, first) = self.waiting.front()?;
        let (limit, mut end, mut bytes) = ((first.offset / CHUNK_BYTES + 1) * CHUNK_BYTES, first.offset, 0);
        while let Some((_, next)) = self.waiting.front_mut().filter(|(other, next)| {
            let reach = first.offset..limit.min(end + piece::BYTES);
            (*other, next.block) == (volume, first.block) && reach.contains(&next.offset)
        }) {
            let len = next.len.min(limit - next.offset);
            (next.offset, next.len) = (next.offset + len, next.len - len);
            (end, bytes) = (end.max(next.offset), bytes + u64::from(len));
            self.waiting.pop_front_if(|(_, next)| next.len == 0);
        }
        let (&Errand { id, ref reason, requested, .. }, len) = (&self.errand, end - first.offset);
        Some(Leg { errand: id, reason: reason.clone(), requested, volume, span: Span { len, ..first }, bytes })
    }
}

#[derive(Default)]
pub struct ErrandList {
    open: BTreeMap<u64, Open>,
    turns: u64,
}

impl ErrandList {
    /// Takes in the operator's list, and gives the errands that have left it.
    pub fn follow(&mut self, errands: Vec<Errand>) -> Vec<u64> {
        let mut before = std::mem::take(&mut self.open);
        for mut errand in errands.into_iter().take(MAX_ERRANDS) {
            let (id, from, spans) = (errand.id, errand.from, std::mem::take(&mut errand.spans));
            let mut open = match before.remove(&id) {
                Some(open) => Open { errand, ..open },
                None => {
                    let (waiting, retries, running, paused_until, turn) = Default::default();
                    let progress = ErrandProgress { id, ..ErrandProgress::default() };
                    Open { errand, waiting, retries, running, paused_until, turn, progress }
                }
            };
            let known = open.progress.received_spans.checked_sub(from).map_or(usize::MAX, |known| known as usize);
            for (volume, span) in spans.into_iter().skip(known).take(MAX_ERRAND_SPANS - open.waiting.len()) {
                open.progress.received_spans += 1;
                let is_sound = span.len > 0 && span.offset < BLOCK_BYTES && span.len <= BLOCK_BYTES - span.offset;
                open.waiting.extend(is_sound.then_some((volume, span)));
            }
            self.open.insert(id, open);
        }
        before.into_keys().collect()
    }

    pub fn has_work(&self) -> bool {
        self.open.values().any(|open| !open.waiting.is_empty() || !open.retries.is_empty())
    }

    /// Urgent errands go first, and equals take turns. Says too whether its errand is running short of spans.
    pub fn start(&mut self, now: Instant) -> Option<(Leg, bool)> {
        let is_ready = |open: &&mut Open| {
            open.paused_until.is_none_or(|until| now >= until) && !(open.waiting.is_empty() && open.retries.is_empty())
        };
        let open = self.open.values_mut().filter(is_ready).min_by_key(|open| (!open.errand.urgent, open.turn))?;
        let before = open.waiting.len();
        let leg = open.retries.pop().or_else(|| open.next_leg())?;
        self.turns += 1;
        open.turn = self.turns;
        open.running.push(leg.span.block);
        Some((leg, (open.waiting.len()..before).contains(&(MAX_ERRAND_SPANS / 2))))
    }

    /// Takes how many bytes a leg moved, or why it could not. Says whether that was the last of its errand.
    pub fn end(&mut self, leg: Leg, outcome: Result<u64, Obstacle>, now: Instant) -> bool {
        let Some(open) = self.open.get_mut(&leg.errand) else { return false };
        let progress = &mut open.progress;
        open.running.iter().position(|&block| block == leg.span.block).map(|at| open.running.swap_remove(at));
        if !matches!(progress.obstacle, Some(Obstacle::Lost(_))) {
            progress.obstacle = outcome.clone().err();
        }
        match outcome {
            Ok(_) | Err(Obstacle::Lost(_)) => {
                progress.done_bytes += leg.bytes;
                progress.moved_bytes += outcome.unwrap_or(0);
            }
            Err(_) => {
                open.retries.insert(0, leg);
                open.paused_until = Some(now + PAUSE);
            }
        }
        open.waiting.is_empty() && open.retries.is_empty() && open.running.is_empty()
    }

    pub fn is_open(&self, errand: u64) -> bool {
        self.open.contains_key(&errand)
    }

    pub fn is_bringing(&self, block: BlockId) -> bool {
        self.open.values().any(|open| open.running.contains(&block))
    }

    pub fn progress(&self) -> Vec<ErrandProgress> {
        let of = |open: &Open| ErrandProgress {
            waiting_spans: (open.waiting.len() + open.retries.len() + open.running.len()) as u64,
            ..open.progress.clone()
        };
        self.open.values().map(of).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn errand(id: u64, from: u64, spans: &[(u64, u32, u32)]) -> Errand {
        let spans = spans.iter().map(|&(id, offset, len)| (VolumeId(1), Span { block: BlockId(id), offset, len }));
        Errand { id, reason: "why".into(), requested: false, urgent: id == 2, from, spans: spans.collect() }
    }

    fn drain(list: &mut ErrandList, now: Instant) -> Vec<(u64, u32, u32)> {
        let step = || list.start(now).inspect(|(leg, _)| _ = list.end(leg.clone(), Ok(1), now));
        std::iter::from_fn(step).map(|(leg, _)| (leg.span.block.0, leg.span.offset, leg.span.len)).collect()
    }

    #[test]
    fn legs_keep_the_order_join_neighbours_and_stay_within_a_chunk() {
        let (mut list, now) = (ErrandList::default(), Instant::now());
        let spans = [(7, 10, 90), (7, 200, CHUNK_BYTES), (7, 0, 5), (8, u32::MAX, 9)];
        list.follow(vec![errand(1, 0, &spans[..2]), errand(2, 0, &[(9, 0, 1)])]);
        // The answer to a heartbeat that was sent again repeats spans, and one that skips some is not followed.
        list.follow(vec![errand(1, 1, &spans[1..]), errand(2, 5, &[(9, 1, 1)])]);
        assert_eq!(drain(&mut list, now), [(9, 0, 1), (7, 10, CHUNK_BYTES - 10), (7, CHUNK_BYTES, 200), (7, 0, 5)]);
        let progress = &list.progress()[0];
        assert_eq!((progress.received_spans, progress.waiting_spans, progress.done_bytes), (4, 0, (1 << 20) + 95));
        assert_eq!(list.follow(vec![errand(1, 4, &[])]), [2]);
    }

    #[test]
    fn a_leg_that_meets_an_obstacle_is_tried_again_after_a_pause() {
        let (mut list, now) = (ErrandList::default(), Instant::now());
        list.follow(vec![errand(1, 0, &[(7, 0, 1), (8, 0, 1)])]);
        let (leg, _) = list.start(now).unwrap();
        list.end(leg, Err(Obstacle::Budget), now);
        assert_eq!((drain(&mut list, now), list.progress().remove(0).obstacle), (vec![], Some(Obstacle::Budget)));
        assert_eq!((drain(&mut list, now + PAUSE).len(), list.progress().remove(0).obstacle), (2, None));
    }
}
