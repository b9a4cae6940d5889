//! No promise rests on the wall clock.
