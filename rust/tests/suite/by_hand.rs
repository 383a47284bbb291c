//! Futures that a test polls by hand, so that it decides who comes when.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Wake, Waker};

#[derive(Default)]
struct WakeCount(AtomicU32);

impl Wake for WakeCount {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, Relaxed);
    }
}

pub struct Task<'r, T> {
    future: Pin<Box<dyn Future<Output = T> + 'r>>,
    wakes: Arc<WakeCount>,
}

impl<'r, T> Task<'r, T> {
    pub fn new(future: impl Future<Output = T> + 'r) -> Self {
        Self { future: Box::pin(future), wakes: Arc::default() }
    }

    #[track_caller]
    pub fn waiting(future: impl Future<Output = T> + 'r) -> Self {
        let mut task = Self::new(future);
        assert!(task.poll().is_pending());
        task
    }

    pub fn is_woken(&self) -> bool {
        self.wakes.0.load(Relaxed) > 0
    }

    pub fn poll(&mut self) -> Poll<T> {
        self.wakes.0.store(0, Relaxed);
        self.future.as_mut().poll(&mut Context::from_waker(&Waker::from(self.wakes.clone())))
    }

    /// Polls it for as long as it has been woken, as an executor would.
    pub fn run(&mut self) -> Option<T> {
        while self.is_woken() {
            if let Poll::Ready(value) = self.poll() {
                return Some(value);
            }
        }
        None
    }
}

impl<T, E: std::fmt::Debug> Task<'_, Result<T, E>> {
    #[track_caller]
    pub fn enter(mut self) -> T {
        let Poll::Ready(held) = self.poll() else { panic!("it has to wait") };
        held.unwrap()
    }
}

pub fn woken<T>(tasks: &[Task<'_, T>]) -> Vec<usize> {
    (0..tasks.len()).filter(|&task| tasks[task].is_woken()).collect()
}
