//! The conformance suite. A test under `on_both_engines!` runs once on each engine.

#[macro_use]
mod support;

mod by_hand;
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
mod check_mode;
mod choosing;
mod closing;
mod contract;
mod deadlines;
mod draining;
mod fan_out;
mod hazards;
mod holds;
mod inspection;
mod keyed;
mod nth_panic;
mod options;
mod order;
mod panics;
mod posting;
mod priorities;
mod properties;
mod properties_of_order;
mod properties_of_several;
mod random;
mod reading;
mod relay;
mod several;
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod shared;
mod tasks;
mod tokens;
mod turns;
mod waiting_inside;
