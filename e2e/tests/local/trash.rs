//! Deleted files and volumes can be had back.
