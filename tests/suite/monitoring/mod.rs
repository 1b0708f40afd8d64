//! What operators see: `metrics` and `logs`. `page` reads the former.

mod logs;
mod metrics;
pub mod page;
