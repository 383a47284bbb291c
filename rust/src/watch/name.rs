//! Names in dumps and reports.

use std::fmt::{self, Write};

use super::observed::Observed;

const NAME_BYTES: usize = 62;

/// Shows text that came from a user, with an escape for each character that would break the line,
/// reorder it, or give an order to a terminal.
pub(crate) struct AsText<'a>(pub(crate) &'a str);

impl fmt::Display for AsText<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| {
            let moves_text = matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if c.is_control() || moves_text { c.escape_default().fmt(f) } else { f.write_char(c) }
        })
    }
}

/// Enough to name a region in a report, even once it is gone.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RegionName {
    pub(super) address: usize,
    serial: u32,
    name: [u8; NAME_BYTES],
    name_length: u8,
}

impl RegionName {
    pub(super) const LEAST: Self =
        Self { address: 0, serial: 0, name: [0; NAME_BYTES], name_length: 0 };

    #[inline(never)]
    pub(crate) fn of(region: &dyn Observed) -> Self {
        let text = region.settings().and_then(|settings| settings.name()).unwrap_or_default();
        let length = (0..=NAME_BYTES).rfind(|&end| text.is_char_boundary(end)).unwrap_or(0);
        let mut name = [0; NAME_BYTES];
        name[..length].copy_from_slice(&text.as_bytes()[..length]);
        let (address, serial) = (region.occupancy().address(), region.occupancy().serial());
        Self { address, serial, name, name_length: length as u8 }
    }
}

impl fmt::Display for RegionName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.name[..self.name_length.into()] {
            [] => write!(f, "region {:#x}", self.address),
            name => write!(f, "region \"{}\"", AsText(&String::from_utf8_lossy(name))),
        }
    }
}
