//! Counts the calls of a run, and decides which one fails and how.

use parking_lot::Mutex;

/// Where a call goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Site {
    /// The store's blobs and consensus.
    Storage,
    /// Files: sources, spills, and SQLite or a folder as a destination.
    Disk,
    /// PostgreSQL as a source or a destination.
    Postgres,
}

/// How a call fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    /// It has no effect.
    Before,
    /// It takes effect, and is answered with an error.
    After,
    /// It takes effect, and is not answered.
    ReplyLost,
    /// It is not answered, and takes effect a few calls later.
    Late,
    /// The process dies before it: it and all later calls, to any site, fail without effect.
    DeadBefore,
    /// The process dies once it has taken effect.
    DeadAfter,
}

impl Way {
    pub fn kills(self) -> bool {
        matches!(self, Self::DeadBefore | Self::DeadAfter)
    }

    pub fn takes_effect(self) -> bool {
        !matches!(self, Self::Before | Self::DeadBefore)
    }
}

#[derive(Clone, Debug)]
pub struct Call {
    pub site: Site,
    pub name: String,
    /// False for a plain read, which comes to the same whether it fails before or after.
    pub has_effect: bool,
}

/// A kind of fault.
#[derive(Clone, Copy, Debug)]
pub struct Kind {
    pub site: Site,
    pub way: Way,
    /// Whether the run tries a failed call again.
    pub patient: bool,
}

impl Kind {
    /// Every kind that differs from the others.
    ///
    /// A back end must report an error after the effect as a lost reply, and a disk always answers.
    /// Nothing retries a call to disk, and patience does not help the dead.
    pub fn all() -> impl Iterator<Item = Self> {
        use Way::*;
        let ways: [(Site, &[Way]); 3] = [
            (Site::Storage, &[Before, ReplyLost, Late, DeadBefore, DeadAfter]),
            (Site::Disk, &[Before, After, DeadBefore, DeadAfter]),
            (Site::Postgres, &[Before, After, ReplyLost, DeadBefore, DeadAfter]),
        ];
        ways.into_iter()
            .flat_map(|(site, ways)| ways.iter().map(move |&way| (site, way)))
            .flat_map(|(site, way)| [false, true].map(|patient| Self { site, way, patient }))
            .filter(|kind| !kind.patient || (kind.site != Site::Disk && !kind.way.kills()))
    }

    pub fn can_strike(&self, call: &Call) -> bool {
        call.site == self.site && (call.has_effect || !self.way.takes_effect())
    }
}

/// The `n`-th of the calls that `kind` can strike, from 0.
#[derive(Clone, Copy, Debug)]
pub struct Aim {
    pub kind: Kind,
    pub n: usize,
}

/// What became of the calls of one run.
#[derive(Debug, Default)]
pub struct Calls {
    pub made: Vec<Call>,
    pub struck: Option<Call>,
}

impl Calls {
    pub fn count(&self, kind: Kind) -> usize {
        self.made.iter().filter(|call| kind.can_strike(call)).count()
    }
}

/// Decides for all sites of a world. Between runs it lets every call pass, uncounted.
#[derive(Default)]
pub struct Plan(Mutex<Option<(Option<Aim>, Calls)>>);

impl Plan {
    pub fn start(&self, aim: Option<Aim>) {
        *self.0.lock() = Some((aim, Calls::default()));
    }

    pub fn stop(&self) -> Calls {
        self.0.lock().take().expect("no run was started").1
    }

    /// How `call` fails, if it does.
    pub fn decide(&self, call: Call) -> Option<Way> {
        let mut run = self.0.lock();
        let (aim, calls) = run.as_mut()?;
        let way = aim.and_then(|Aim { kind, n }| match calls.struck {
            Some(_) => kind.way.kills().then_some(Way::DeadBefore),
            None if kind.can_strike(&call) && calls.count(kind) == n => {
                calls.struck = Some(call.clone());
                Some(kind.way)
            }
            None => None,
        });
        calls.made.push(call);
        way
    }
}
