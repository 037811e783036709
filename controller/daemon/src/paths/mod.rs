//! Which folders and files are managed.

pub mod coverage;
pub mod links;
pub mod roots;
