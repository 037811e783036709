//! The sources, on made-up files. The system tests run them against the real databases.

mod checks;
mod directory;
mod history;
mod innodb;
mod joins;
mod patterns;
mod postgres;
mod properties;
mod samples;
mod sqlite;
mod stand;
