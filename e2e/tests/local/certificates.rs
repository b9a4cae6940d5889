//! Certificates outlive a step of the clock.
