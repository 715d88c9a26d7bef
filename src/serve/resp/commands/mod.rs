//! Implements the Redis commands, with one file for each family.
//!
//! `table` lists every command. To add one, write its function in the file of its family, and add a
//! row to the table. A command's function may be run again after a retry.

mod bits;
mod cluster;
mod connection;
mod expiry;
mod float;
mod introspection;
mod keys;
mod keyspace;
mod persistence;
mod replication;
mod server;
pub(crate) mod strings;
mod table;

pub(crate) use table::COMMANDS;
