//! Reconcilers, and the host of the catalog and the planner.
