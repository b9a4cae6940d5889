//! A rush: all programs turn to one directory or file at the same moment, and use it with next to no pause.

use std::thread::sleep;
use std::time::Duration;

use drover_fs::FsError;
use drover_model::Ino;

use super::changes::NAMES;
use super::client::{Client, Outcome, if_there};
use super::items::{self, PAGES_PER_FILE};
use crate::machine::{self, draw, one_in};
use crate::model::history::{Item, Key, Seen};

const STEPS: usize = 8;
const PAUSE: [Duration; 2] = [Duration::from_micros(100), Duration::from_millis(20)];

impl Client {
    /// This program's part in the rush with this number.
    pub fn rush(&self, era: u32, number: u32, syncs_one_in: u32) -> Outcome<()> {
        let key = |item| Key { era, item };
        let page = || key(Item::Page(draw(|rng| rng.u32(..PAGES_PER_FILE))));
        let write = |key: &dyn Fn() -> Key| {
            let (dir, name) = items::place(key());
            self.writing(self.directory(&dir)?, &name, |file| {
                self.hurry(key, || self.put_bytes(key(), file, one_in(syncs_one_in)))
            })
        };
        match number % 4 {
            0 => write(&page),
            1 => write(&|| key(Item::Log(number))),
            2 => self.hurry(&|| key(Item::Document(0)), || self.put(key(Item::Document(0)), one_in(syncs_one_in))),
            _ => {
                let key = key(Item::Names(number));
                let dir = self.directory(&items::path(key))?;
                self.hurry(&|| key, || {
                    let raced = draw(|rng| rng.u64(1..=NAMES));
                    let value = if one_in(3) { raced } else { NAMES + self.new_value() };
                    // Often enough for the kernel to keep that it is absent.
                    (0..if one_in(2) { 4 } else { 0 }).try_for_each(|_| self.look_for(key, dir, raced))?;
                    self.put_name(key, dir, value, one_in(syncs_one_in))
                })
            }
        }
    }

    /// Looks for one name in `dir`, which is the directory of `key`.
    pub fn look_for(&self, key: Key, dir: Ino, member: u64) -> Outcome<()> {
        let began = machine::now();
        let is_there = if_there(self.lookup(dir, &member.to_string()))?.is_some();
        self.saw(key, Seen::Member(member, is_there), self.since(began));
        Ok(())
    }

    /// Makes changes, and now and then reads in between.
    fn hurry(&self, key: &dyn Fn() -> Key, change: impl Fn() -> Outcome<()>) -> Outcome<()> {
        for _ in 0..STEPS {
            match if one_in(6) { self.observe(key(), Duration::ZERO) } else { change() } {
                Ok(()) | Err(FsError::Exists) => sleep(machine::between(PAUSE[0], PAUSE[1])),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
