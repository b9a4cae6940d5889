//! Tests and benchmarks on real mounts, processes and Kubernetes.
