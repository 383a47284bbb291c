//! What must not compile. Each case differs from the first only in the `Rc` or the `Cell`.
//!
//! ```
//! # use {std::sync::Arc, whenlock::Region};
//! let (region, value) = (Region::new(Arc::new(0)), Arc::new(0));
//! drop(region.when(|_| *value == 0));
//! region.delegate(|_| true, |_| drop(value.clone())).unwrap();
//! region.delegate(|_| true, |_| Arc::new(0)).unwrap();
//! region.enter().unwrap().wait(|_| *value == 0).unwrap();
//! drop(region.choose(&[&|_| *value == 0], Default::default()));
//! drop(region.read(|_| true));
//! drop(region.when_async(move |_| *value == 0));
//! std::thread::scope(|threads| drop(threads.spawn(|| drop(region.enter()))));
//! ```
//!
//! A guard, which may run on another thread:
//! ```compile_fail,E0277
//! let (region, value) = (whenlock::Region::new(0), std::rc::Rc::new(0));
//! drop(region.when(|_| *value == 0));
//! ```
//! ```compile_fail,E0277
//! let (region, value) = (whenlock::Region::new(0), std::rc::Rc::new(0));
//! region.enter().unwrap().wait(|_| *value == 0).unwrap();
//! ```
//! ```compile_fail,E0277
//! let (region, value) = (whenlock::Region::new(0), std::rc::Rc::new(0));
//! drop(region.choose(&[&|_| *value == 0], Default::default()));
//! ```
//!
//! A delegated body, and its result:
//! ```compile_fail,E0277
//! let (region, value) = (whenlock::Region::new(0), std::rc::Rc::new(0));
//! region.delegate(|_| true, |_| drop(value.clone())).unwrap();
//! ```
//! ```compile_fail,E0277
//! whenlock::Region::new(0).delegate(|_| true, |_| std::rc::Rc::new(0)).unwrap();
//! ```
//!
//! The state, to a writer on another thread and to readers:
//! ```compile_fail,E0277
//! let region = whenlock::Region::new(std::rc::Rc::new(0));
//! std::thread::scope(|threads| drop(threads.spawn(|| drop(region.enter()))));
//! ```
//! ```compile_fail,E0277
//! drop(whenlock::Region::new(std::cell::Cell::new(0)).read(|_| true));
//! ```
//!
//! Nor may a reader write, a thread's hold change threads, a borrow of the state last through a
//! wait, or a future's guard borrow what could be freed while the future lies forgotten:
//! ```compile_fail,E0594
//! *whenlock::Region::new(0).read(|_| true).unwrap() = 1;
//! ```
//! ```compile_fail,E0277
//! let region = whenlock::Region::new(0);
//! let held = region.enter().unwrap();
//! std::thread::scope(|threads| drop(threads.spawn(move || drop(held))));
//! ```
//! ```compile_fail,E0502
//! let region = whenlock::Region::new(0);
//! let mut held = region.enter().unwrap();
//! let before = &*held;
//! held.wait(|_| true).unwrap();
//! assert_eq!(*before, 0);
//! ```
//! ```compile_fail,E0373
//! let (region, value) = (whenlock::Region::new(0), 0);
//! drop(region.when_async(|_| value == 0));
//! ```
//!
//! The same goes for calls on several regions. The guard of `when_all` runs on no other thread, so it
//! may have an `Rc` and borrow, as may the body of an arm:
//! ```
//! # use {std::{rc::Rc, sync::Arc}, whenlock::*};
//! fn send(_: impl Send) {}
//! let (a, b, value, local) = (Region::new(Arc::new(0)), Region::new(0), Arc::new(0), Rc::new(0));
//! drop(when_all((&a, &b), |_, _| *local == 0));
//! drop(when_all_async((&a, &b), |_, _| *local == 0));
//! send(when_all_async((&a, &b), |_, _| *value == 0));
//! drop(choose([Arm::new(&a, |_| *value == 0, |_| local.clone())], Options::new()));
//! send(choose_async([Arm::new(&a, |_| true, |_| *value)], Options::new()));
//! drop(choose_async([Arm::new(&a, move |_| *value == 0, |_| ())], Options::new()));
//! ```
//!
//! But then its future stays on that thread, as it does if a state is not `Send`:
//! ```compile_fail,E0277
//! # use {std::rc::Rc, whenlock::*}; fn send(_: impl Send) {}
//! let (a, b, local) = (Region::new(0), Region::new(0), Rc::new(0));
//! send(when_all_async((&a, &b), |_, _| *local == 0));
//! ```
//! ```compile_fail,E0277
//! # use {std::rc::Rc, whenlock::*}; fn send(_: impl Send) {}
//! let (a, b) = (Region::new(Rc::new(0)), Region::new(0));
//! send(when_all_async((&a, &b), |_, _| true));
//! ```
//! ```compile_fail,E0277
//! # use {std::rc::Rc, whenlock::*}; fn send(_: impl Send) {}
//! let (a, local) = (Region::new(0), Rc::new(0));
//! send(choose_async([Arm::new(&a, |_| true, |_| *local)], Options::new()));
//! ```
//! ```compile_fail,E0277
//! # use {std::rc::Rc, whenlock::*}; fn send(_: impl Send) {}
//! let a = Region::new(Rc::new(0));
//! send(choose_async([Arm::new(&a, |_| true, |_| ())], Options::new()));
//! ```
//!
//! A leaver tests an arm's guard, even after its future has been forgotten:
//! ```compile_fail,E0277
//! # use {std::rc::Rc, whenlock::*};
//! let (a, local) = (Region::new(0), Rc::new(0));
//! drop(choose([Arm::new(&a, |_| *local == 0, |_| ())], Options::new()));
//! ```
//! ```compile_fail,E0373
//! # use whenlock::*;
//! let (a, value) = (Region::new(0), 0);
//! drop(choose_async([Arm::new(&a, |_| value == 0, |_| ())], Options::new()));
//! ```
//!
//! A thread's holds stay on it, and no borrow of a state gets out of a guard or a body:
//! ```compile_fail,E0277
//! # use whenlock::*; fn send(_: impl Send) {}
//! let (a, b) = (Region::new(0), Region::new(0));
//! send(when_all((&a, &b), |_, _| true));
//! ```
//! ```compile_fail,E0521
//! # use whenlock::*;
//! let (a, b, mut seen) = (Region::new(0), Region::new(0), Vec::new());
//! drop(when_all((&a, &b), |a: &i32, _: &i32| (seen.push(a), true).1));
//! ```
//! ```compile_fail,E0521
//! # use whenlock::*;
//! let (a, mut seen) = (Region::new(0), Vec::new());
//! drop(choose([Arm::new(&a, |_| true, |a: &mut i32| seen.push(a))], Options::new()));
//! ```
