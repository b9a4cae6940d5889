//! Drover on real Kubernetes, driven as a user would: through `kubectl`, `helm` and `kubectl drover`.
//!
//! `make test-kubernetes` starts a cluster for these; `make test-kubeconfig` runs them on the one that `KUBECONFIG`
//! names. Tests that disturb Drover itself run alone, and leave it as they found it.

mod access;
mod conformance;
mod disks;
mod examples;
mod harness;
mod lineage;
mod machines;
mod monitoring;
mod platform;
mod power;
mod replacement;
mod resources;
mod restarts;
mod tutorial;
mod upgrade;
mod volumes;
mod witness;
