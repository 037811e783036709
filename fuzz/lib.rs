//! The checks that the property tests make, for the fuzz targets.

#[path = "../controller/predict/tests/predict/checks.rs"]
pub mod checks;
#[path = "../controller/predict/tests/predict/samples.rs"]
pub mod samples;
#[path = "../controller/predict/tests/predict/stand.rs"]
pub mod stand;
