/// Which of a word's sleepers a wake-up is for. On Linux each priority is first in, first out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Priority {
    Normal = 1,
    High = 2,
}
