//! A region's account of itself, for whoever is looking into a hang.

use std::fmt::Write;

use super::region::RawRegion;
use super::sorting::in_order;
use crate::call::{Driver, Goal, Mode, Relation, Role, Span, WaiterInfo};
use crate::sys;
use crate::watch::{AsText, RegionName};

/// What a binding knows about threads and guards.
pub trait Describe {
    /// What is kept of a waiter's guard.
    type Guard;

    /// Called while the waiter cannot return. It must not block, or use a region.
    fn keep(&self, waiter: &WaiterInfo) -> Self::Guard;

    /// Says which guard it is.
    fn guard(&self, guard: Self::Guard) -> String;

    /// Says which thread has this `pthread_t`, or its equivalent.
    fn thread(&self, id: usize) -> String {
        format!("thread {id:#x}")
    }
}

/// Describes by addresses, which a debugger can look up.
pub struct ByAddress;

impl Describe for ByAddress {
    type Guard = usize;

    fn keep(&self, waiter: &WaiterInfo) -> usize {
        waiter.label
    }

    fn guard(&self, address: usize) -> String {
        format!("at {address:#x}")
    }
}

impl RawRegion {
    /// A line for the region, one for its holder, and one for each waiter, oldest first. It does
    /// not wait for the region.
    pub fn dump(&self, describe: &impl Describe) -> String {
        let mut waiters = Vec::new();
        self.engine_ref()
            .for_each_waiter(|waiter| waiters.push(Some((*waiter, describe.keep(waiter)))));
        let order =
            in_order(&mut waiters.iter().flatten().map(|(waiter, _)| (false, waiter.since)));
        let thread = |id| AsText(&describe.thread(sys::thread_handle(id))).to_string();
        let source = |guard| AsText(&describe.guard(guard)).to_string();

        let engine = self.engine_name().to_string_lossy();
        let fair = if self.is_fair() { ", fair" } else { "" };
        let closed = if self.is_closed() { ", closed" } else { "" };
        let holder = match (self.occupancy.writer(), self.engine_ref().readers()) {
            (Some((0, _)), _) => "held by a task".into(),
            (Some((id, Role::Task)), _) => format!("held by a task on {}", thread(id)),
            (Some((id, Role::Proxy)), _) => {
                format!("held by {}, in a guard or a delegated body", thread(id))
            }
            (Some((id, _)), _) => format!("held by {}", thread(id)),
            (None, 0) if self.is_held() => "held by another process, or changing hands".into(),
            (None, 0) => "not held".into(),
            (None, readers) => format!("held by {readers} reading"),
        };
        let mut text = format!(
            "{} ({engine}{fair}{closed}): {holder}, {} waiting\n",
            RegionName::of(self),
            self.waiting()
        );

        let now = sys::now();
        for (waiter, guard) in order.into_iter().filter_map(|index| waiters[index].take()) {
            let who = if waiter.driver == Driver::Thread { "" } else { "a task on " };
            let millis = now.saturating_sub(waiter.since) / 1_000_000;
            let to = if waiter.mode == Mode::Read { "read" } else { "enter" };
            let span = match waiter.span {
                Span::One => "",
                Span::All => " together with other regions",
                Span::Any => " as one arm of a choice",
            };
            let when = match waiter.goal {
                Goal::Always => String::new(),
                Goal::True => format!(" when guard {}", source(guard)),
                Goal::Key(relation, target) => {
                    let sign = match relation {
                        Relation::Equal => "==",
                        Relation::AtLeast => ">=",
                        Relation::AtMost => "<=",
                        Relation::NotEqual => "!=",
                    };
                    format!(" when key {sign} {target}, with key {}", source(guard))
                }
            };
            let _ = writeln!(
                text,
                "  {who}{} has waited {millis} ms to {to}{span}{when}",
                thread(waiter.thread)
            );
        }
        text
    }
}
