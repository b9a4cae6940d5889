//! The namespace, block map and client leases, over a storage engine.
