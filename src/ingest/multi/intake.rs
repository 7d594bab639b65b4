//! Holds the rows of all routes within one budget, and knows which of them a state covers.
//!
//! A route's rows are *open* until a state covers them, and then *due*. Only due rows are ever
//! handed to the committer, so a failure commits nothing after the last state. Each checkpoint that
//! has rows takes the next time of its shard, whether or not it commits together with others.

use std::sync::Arc;

use arrow_array::{RecordBatch, UInt64Array};
use parking_lot::Mutex;

use crate::batch::{BufferOptions, Layout, Page, Schema, Share, SpillStore, page};
use crate::commit::{Member, MemberCommit, Mode, PendingRows, Round, StateChange, Target, upsert};
use crate::error::{Error, Result, err};

/// The rows of one route that have not been handed to the committer.
struct RouteIntake {
    /// Only for its layout and parts: the committer has the one that commits.
    target: Target,
    upserts: bool,
    incremental: bool,
    /// The time of the open rows.
    time: u64,
    open: PendingRows,
    due: Option<MemberCommit>,
}

impl RouteIntake {
    fn all_rows(&mut self) -> impl Iterator<Item = (&mut PendingRows, &Target)> {
        let due = self.due.as_mut().map(|due| &mut due.rows);
        std::iter::once(&mut self.open).chain(due).map(|rows| (rows, &self.target))
    }

    fn make_due(&mut self, state: StateChange, share: &Share) -> Result<()> {
        // Even without rows the commit may take a time, which later rows must not have.
        self.time += u64::from(self.due.is_none() || !self.open.is_empty());
        let due = self.due.get_or_insert_default();
        (due.upper, due.state) = (self.time, state.or(due.state.take()));
        due.rows.absorb(std::mem::take(&mut self.open), share)
    }

    /// An upsert's rows, in the order of `ranks` and then of the numbers from `first` on.
    fn stage(&self, rows: &RecordBatch, ranks: &[u64], first: u64) -> Result<Page> {
        let (layout, key) = (&self.target.layout, self.target.layout.schema.key());
        // The staging layout's key ends with the two columns that are being made here.
        let key = key[..key.len() - 2].iter().filter_map(|name| rows.column_by_name(name));
        let nulls: Vec<_> = key.map(|column| column.logical_nulls()).collect();
        let has_key =
            |row| nulls.iter().any(|own| own.as_ref().is_none_or(|own| own.is_valid(row)));
        let numbers = |of: &dyn Fn(usize) -> u64| {
            let number = |row| if has_key(row) { of(row) } else { 0 };
            UInt64Array::from_iter_values((0..rows.num_rows()).map(number))
        };
        let arrival = numbers(&|row| ranks.get(row).copied().unwrap_or(0));
        upsert::stage(
            layout,
            rows,
            &self.time.into(),
            [arrival, numbers(&|row| first + row as u64)],
        )
    }
}

pub(super) struct Intake {
    routes: Vec<RouteIntake>,
    shared: StateChange,
    is_due: bool,
    /// A failure that may have cost rows. No state may commit after it.
    failure: Option<Error>,
    /// Counts the rows, for the order of their arrival.
    sequence: u64,
    /// The rows that came since the last round.
    pub fresh: u64,
    /// The round that is being committed takes as much again, and freed memory is not reused at once.
    share: Share,
    /// How many bytes of rows may be in memory.
    pub limit: usize,
    /// Stands for these rows among the budget's members, which get less for it.
    _members: [Share; 3],
    spill: Arc<Mutex<SpillStore>>,
}

impl Intake {
    pub fn new(members: &[Member], options: &BufferOptions) -> Result<Self> {
        let route = |member: &Member| {
            Ok(RouteIntake {
                target: member.target().clone(),
                upserts: matches!(member.committer.mode, Mode::Upsert(_)),
                incremental: member.incremental,
                time: member.target().next_time()?,
                open: PendingRows::default(),
                due: None,
            })
        };
        let share = Share::sixteenths(options.clone(), 3);
        Ok(Self {
            routes: members.iter().map(route).collect::<Result<_>>()?,
            shared: None,
            is_due: false,
            failure: None,
            sequence: 0,
            fresh: 0,
            limit: share.sizes().batch + share.sizes().working,
            _members: [(); 3].map(|()| Share::join(options.clone())),
            spill: Arc::new(Mutex::new(SpillStore::new(&share))),
            share,
        })
    }

    /// Fails unless `route` is the number of one. The other methods rely on that.
    pub fn check_route(&self, route: usize) -> Result<()> {
        match self.routes.len() {
            count if route < count => Ok(()),
            count => Err(err!(Usage, "there is no route {route}: the {count} routes count from 0")),
        }
    }

    pub fn options(&self) -> &BufferOptions {
        &self.share.options
    }

    pub fn is_incremental(&self, route: usize) -> bool {
        self.routes[route].incremental
    }

    /// Whether a route holds rows of `schema` as it is. It asks nothing of the store.
    pub fn holds(&self, route: usize, schema: &Schema) -> bool {
        let Target { core, layout, .. } = &self.routes[route].target;
        let evolved = core.last_seen().schema.evolve(schema);
        evolved.is_ok_and(|evolved| evolved.version() == layout.schema.version())
    }

    /// Runs a step that may lose rows if it fails.
    fn guard(&mut self, step: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        if self.failure.is_none() {
            self.failure = step(self).err();
        }
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// Adds open rows. If they do not suit the shard, it fails and nothing has changed.
    pub fn push(
        &mut self,
        route: usize,
        rows: &RecordBatch,
        diff: i64,
        ranks: &[u64],
    ) -> Result<()> {
        let own = &self.routes[route];
        let page = match own.upserts {
            true if diff < 0 => Err(crate::ingest::mode::upsert_cannot_retract()),
            true => own.stage(rows, ranks, self.sequence),
            false => own.target.layout.page_at(rows, &own.time.into(), diff),
        };
        let page = page.and_then(page::admit).map_err(|error| own.target.core.blame(error))?;
        self.fresh += rows.num_rows() as u64;
        self.sequence += rows.num_rows() as u64;
        self.guard(|intake| intake.routes[route].open.push(page, &intake.share))
    }

    /// Drops a route's open rows, wherever they are.
    pub fn discard(&mut self, route: usize) -> Result<()> {
        self.guard(|intake| {
            let own = &mut intake.routes[route];
            let mut rows = std::mem::take(&mut own.open);
            own.open.spills = rows.spills;
            own.target.parts.discard(&rows.staged);
            rows.settle()
        })
    }

    /// Makes the open rows of one incremental route due, with its state.
    pub fn checkpoint(&mut self, route: usize, state: Option<String>) -> Result<()> {
        self.make_due(Some(state), |index, _| index == route)
    }

    /// Makes the open rows of all incremental routes due, with the state that covers them.
    pub fn checkpoint_all(&mut self, state: Option<String>) -> Result<()> {
        if self.routes.iter().any(|route| route.incremental) {
            self.shared = Some(state);
        }
        self.make_due(None, |_, own| own.incremental)?;
        // These shards are a group, so they go on at one time.
        let covered = self.routes.iter().filter(|route| route.incremental);
        let time = covered.map(|route| route.time).max().unwrap_or(0);
        for route in self.routes.iter_mut().filter(|route| route.incremental) {
            route.time = time;
            route.due.iter_mut().for_each(|due| due.upper = time);
        }
        Ok(())
    }

    /// Makes the rows of all routes but the `unfinished` due, after the source has been read to its end.
    pub fn finish(&mut self, unfinished: &[usize]) -> Result<()> {
        self.make_due(None, |index, _| !unfinished.contains(&index))
    }

    fn make_due(
        &mut self,
        state: StateChange,
        is_chosen: impl Fn(usize, &RouteIntake) -> bool,
    ) -> Result<()> {
        self.guard(|Self { routes, is_due, share, .. }| {
            let mut chosen = routes.iter_mut().enumerate().filter(|(at, own)| is_chosen(*at, own));
            chosen.try_for_each(|(_, route)| {
                *is_due = true;
                route.make_due(state.clone(), share)
            })
        })
    }

    /// Takes what is due, if anything is.
    pub fn take_round(&mut self) -> Result<Option<Round>> {
        self.guard(|_| Ok(()))?;
        Ok(std::mem::take(&mut self.is_due).then(|| {
            self.fresh = 0;
            let commits = self.routes.iter_mut().map(|route| route.due.take()).collect();
            Round { commits, shared: self.shared.take() }
        }))
    }

    /// Brings a route's open rows to a wider layout. None may be due.
    pub fn widen(&mut self, route: usize, layout: Arc<Layout>) -> Result<()> {
        self.guard(|intake| {
            let own = &mut intake.routes[route];
            let (old, rows) = (own.target.clone(), std::mem::take(&mut own.open));
            (own.target.layout, own.open.spills) = (Arc::clone(&layout), rows.spills);
            // An upsert's two last columns move up when the shard gains one.
            let (before, extra) = (old.layout.columns.len(), if own.upserts { 2 } else { 0 });
            let after = layout.columns.len();
            let positions: Vec<_> = (0..before - extra).chain(after - extra..after).collect();
            for page in rows.sorted(&old, Share::join(old.options.clone()))? {
                let page = page::admit(layout.upgrade(&page?, &positions)?)?;
                intake.routes[route].open.push(page, &intake.share)?;
                if intake.bytes().0 > intake.limit {
                    intake.spill_largest(false)?;
                }
            }
            Ok(())
        })
    }

    /// The memory of the open rows, and of the due ones.
    pub fn bytes(&self) -> (usize, usize) {
        self.routes.iter().fold((0, 0), |(open, due), route| {
            (open + route.open.bytes(), due + route.due.as_ref().map_or(0, |due| due.rows.bytes()))
        })
    }

    /// Spills the largest sets of rows until there is room, and likewise relieves local disk.
    ///
    /// While no round is being committed its memory is `spare`, and the last spill goes on in it.
    pub fn make_room(&mut self, spare: bool) -> Result<()> {
        self.guard(|intake| intake.spill_largest(spare))
    }

    fn spill_largest(&mut self, spare: bool) -> Result<()> {
        let mut all: Vec<_> = self.routes.iter_mut().flat_map(RouteIntake::all_rows).collect();
        all.iter_mut().try_for_each(|(rows, _)| rows.settle())?;
        let mut held: usize = all.iter().map(|(rows, _)| rows.bytes()).sum();
        all.sort_by_key(|(rows, _)| std::cmp::Reverse(rows.bytes()));
        for (rows, target) in &mut all {
            held -= rows.bytes();
            let enough = held <= self.limit / 4 * 3;
            rows.spill(target, &self.spill, &self.share, enough && spare)?;
            if enough {
                break;
            }
        }
        let (mut held, limit) = (0, self.share.sizes().local);
        all.sort_by_key(|(rows, _)| rows.spilled_bytes());
        for (rows, target) in all {
            held += rows.spilled_bytes();
            if held > limit {
                rows.evict(target, &self.share)?;
            }
        }
        Ok(())
    }
}
