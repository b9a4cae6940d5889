//! The node agent: store, replication and the FUSE server.
