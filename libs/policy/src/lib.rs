//! Drover's algorithms, as pure functions and state machines.
