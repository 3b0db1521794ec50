//! The kinds of message that the test sends, and their topics.

use std::{fmt, time::Duration};

pub(super) const UNORDERED: &str = "unordered";
pub(super) const ORDERED: &str = "ordered";
/// Consumed in key order with no dead letters, so that a failing key never gets out of the way.
pub(super) const KEYED: &str = "keyed";
pub(super) const PUSHED: &str = "pushed";
/// Consumed in key order, and kept for [`RETENTION`].
pub(super) const EXPIRING: &str = "expiring";
pub(super) const DEAD: &str = "dead";

pub(super) const RETENTION: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Traffic {
    Unordered,
    Ordered,
    /// One key, all of whose messages fail until the test lets them pass.
    Hot,
    /// The other keys of that topic.
    OtherKeys,
    Pushed,
    Expiring,
}

impl Traffic {
    pub(super) const COUNT: usize = Self::Expiring as usize + 1;

    pub(super) fn topic(self) -> &'static str {
        match self {
            Self::Unordered => UNORDERED,
            Self::Ordered => ORDERED,
            Self::Hot | Self::OtherKeys => KEYED,
            Self::Pushed => PUSHED,
            Self::Expiring => EXPIRING,
        }
    }

    /// How many keys each of its producers uses.
    pub(super) fn keys(self) -> u8 {
        match self {
            Self::Hot => 1,
            Self::Expiring => 8,
            _ => 64,
        }
    }

    pub(super) fn is_ordered(self) -> bool {
        !matches!(self, Self::Unordered | Self::Pushed)
    }

    pub(super) fn has_dead_letters(self) -> bool {
        matches!(self, Self::Unordered | Self::Ordered | Self::Pushed)
    }
}

/// What a message is ordered by. Only one producer uses it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Key {
    pub(super) traffic: Traffic,
    pub(super) producer: u8,
    pub(super) index: u8,
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.producer, self.index)
    }
}
