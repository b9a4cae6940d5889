//! Tells the names that are looked up again and again, and so are worth leaving in the kernel's cache.
//!
//! Such a name costs an invalidation when another node changes it. One that is only made, read or removed never gets
//! that far. Names share counters, so a few are taken for warm too soon.

use drover_model::{Ino, NameHash};

const COUNTERS: usize = 1 << 15;
const WARM_AFTER_LOOKUPS: u8 = 3;
/// The kernel asks for a cached name only once a second. That must be enough to keep it warm.
const WARM: u8 = 16;
/// Of the cache's clock.
const HALF_LIFE_TICKS: u32 = 8;

#[derive(Default)]
pub struct Warmth(Vec<u8>);

impl Warmth {
    /// Counts a lookup, and says whether the name is warm.
    pub fn looked_up(&mut self, dir: Ino, name: NameHash) -> bool {
        self.0.resize(COUNTERS, 0);
        let count = &mut self.0[name.wrapping_add(dir.serial()) as usize % COUNTERS];
        *count = if *count + 1 >= WARM_AFTER_LOOKUPS { WARM } else { *count + 1 };
        *count == WARM
    }

    pub fn handle_tick(&mut self, clock: u32) {
        if clock.is_multiple_of(HALF_LIFE_TICKS) {
            self.0.iter_mut().for_each(|count| *count /= 2);
            if self.0.iter().all(|&count| count == 0) {
                self.0 = Vec::new();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_warm_from_its_third_lookup_until_it_has_lain_unused() {
        let mut warmth = Warmth::default();
        assert_eq!([(); 4].map(|()| warmth.looked_up(Ino::ROOT, 7)), [false, false, true, true]);
        assert!(!warmth.looked_up(Ino::ROOT, 8));
        (1..=HALF_LIFE_TICKS).for_each(|clock| warmth.handle_tick(clock));
        assert!(warmth.looked_up(Ino::ROOT, 7));
        (1..=5 * HALF_LIFE_TICKS).for_each(|clock| warmth.handle_tick(clock));
        assert!(warmth.0.is_empty() && !warmth.looked_up(Ino::ROOT, 7));
    }
}
