//! Turns a snapshot of the cluster into orders for agents.
