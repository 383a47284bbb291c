//! A cancel token with no region.

use std::thread;
use std::time::{Duration, Instant};

use whenlock::CancelToken;

use crate::support::{LONG, SHORT, watched};

#[test]
fn a_cancellation_ends_every_wait_on_a_token_and_its_children() {
    watched(|| {
        for _ in 0..200 {
            let token = CancelToken::new();
            let child = token.child();
            thread::scope(|threads| {
                threads.spawn(|| token.wait());
                threads.spawn(|| assert!(token.wait_for(Duration::MAX)));
                threads.spawn(|| assert!(child.wait_until(Instant::now() + LONG)));
                token.cancel();
            });
        }
    });
}

#[test]
fn a_wait_says_whose_time_ran_out() {
    watched(|| {
        let began = Instant::now();
        assert!(!CancelToken::until(began + LONG).wait_for(SHORT));
        assert!(began.elapsed() >= SHORT);
        assert!(CancelToken::until(Instant::now() + SHORT).child().wait_for(LONG));
    });
}

#[test]
fn a_tokens_deadline_is_the_earliest_in_its_line() {
    let (sooner, later) = (Instant::now() + SHORT, Instant::now() + LONG);
    assert_eq!(CancelToken::new().child().deadline(), None);
    assert_eq!(CancelToken::new().child_until(later).deadline(), Some(later));
    assert_eq!(CancelToken::until(sooner).child_until(later).deadline(), Some(sooner));
    assert_eq!(CancelToken::until(later).child_until(sooner).deadline(), Some(sooner));
}
