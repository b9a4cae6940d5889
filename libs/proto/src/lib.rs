//! Wire formats, mutual TLS and the endpoints that every process serves.
//!
//! Every TCP connection is mutual TLS ([`tls`]) and carries [`frame`]s. The operator serves calls ([`control`],
//! [`admin`]) and clients' [`session`]s on one port.

pub mod access;
pub mod admin;
pub mod backup;
pub mod cache;
pub mod control;
pub mod duplex;
pub mod flows;
pub mod frame;
pub mod keeper;
pub mod lineage;
pub mod observe;
pub mod peer;
pub mod rpc;
pub mod session;
pub mod space;
pub mod tls;
pub mod trash;
