//! The catalog from the outside: through its handle, its engines, and the wire protocol of a session.

mod access;
mod backup;
mod blocks;
mod client;
mod compaction;
mod disk;
mod durability;
mod engines;
mod etcd;
mod leases;
mod mutations;
mod prepared;
mod rig;
mod silence;
mod space;
mod trash;
mod volumes;
