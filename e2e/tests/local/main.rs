//! Tests on local clusters: real processes and real mounts, with no Kubernetes.

mod algorithms;
mod backups;
mod chaos;
mod coherence;
mod commands;
mod disks;
mod formats;
mod holders;
mod leases;
mod locks;
mod model;
mod mounting;
mod peers;
mod permissions;
mod planning;
mod posix;
mod programs;
mod repair;
mod replication;
mod restarts;
mod space;
mod suites;
mod tls;
mod up;
