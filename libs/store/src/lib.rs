//! Blocks on a node's devices.
