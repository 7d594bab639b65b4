//! Holds all streams' rows within one budget, and knows which of them a state covers.
//!
//! A stream's rows are *open* until a state covers them, and then *due*. Only due rows are ever
//! handed to the committer, so a failure commits nothing after the last state. Each checkpoint that
//! has rows takes the next time of its shard, whether or not it commits together with others.

use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array, UInt64Array};
use parking_lot::Mutex;

use super::commit::{Due, NewState, Round};
use super::pile::Pile;
use super::shard::{self, Outlet};
use super::table::Rows;
use crate::batch::{BufferOptions, Share, SpillStore, page};
use crate::dataflow::commit::Target;
use crate::error::Result;
use crate::ingest::IngestMode;

struct Lane {
    /// Only for its layout and parts: the committer has the one that commits.
    target: Target,
    upserts: bool,
    /// Whether its states count. Otherwise all of its rows commit at the end, or none.
    incremental: bool,
    /// The time of the open rows.
    time: u64,
    open: Pile,
    due: Option<Due>,
}

impl Lane {
    fn piles(&mut self) -> impl Iterator<Item = (&mut Pile, &Target)> {
        let piles =
            std::iter::once(&mut self.open).chain(self.due.as_mut().map(|due| &mut due.rows));
        piles.map(|pile| (pile, &self.target))
    }

    fn checkpoint(&mut self, state: NewState, share: &Share) -> Result<()> {
        // Even without rows the commit may take a time, which later rows must not have.
        self.time += u64::from(self.due.is_none() || !self.open.is_empty());
        let due = self.due.get_or_insert_default();
        (due.upper, due.state) = (self.time, state.or(due.state.take()));
        due.rows.absorb(std::mem::take(&mut self.open), share)
    }
}

pub struct Intake {
    lanes: Vec<Lane>,
    shared: NewState,
    is_due: bool,
    /// Whether a failure may have cost due rows. Their states must then never commit.
    torn: bool,
    /// Counts the rows, for the order of their arrival.
    sequence: u64,
    /// The rows that came since the last round.
    pub fresh: u64,
    /// The round that is being committed takes as much again, and freed memory is not reused at once.
    share: Share,
    pub limit: usize,
    /// Stands for the piles among the budget's members, which get less for it.
    _members: [Share; 3],
    spill: Arc<Mutex<SpillStore>>,
}

impl Intake {
    pub fn new(outlets: &[Outlet], options: &BufferOptions) -> Result<Self> {
        let lane = |outlet: &Outlet| {
            let Target { core, layout, parts, .. } = &outlet.target;
            let own = shard::target(&outlet.shard, &core.last_seen(), options);
            Ok(Lane {
                target: Target { layout: Arc::clone(layout), parts: parts.clone(), ..own },
                upserts: outlet.mode == IngestMode::Upsert,
                incremental: outlet.incremental,
                time: shard::next_time(&outlet.target)?,
                open: Pile::default(),
                due: None,
            })
        };
        let share = Share::sixteenths(options.clone(), 3);
        Ok(Self {
            lanes: outlets.iter().map(lane).collect::<Result<_>>()?,
            shared: None,
            is_due: false,
            torn: false,
            sequence: 0,
            fresh: 0,
            limit: share.sizes().batch + share.sizes().working,
            _members: [(); 3].map(|()| Share::join(options.clone())),
            spill: Arc::new(Mutex::new(SpillStore::new(&share))),
            share,
        })
    }

    pub fn push(&mut self, stream: usize, rows: Rows) -> Result<()> {
        let Rows { mut columns, emitted_at, .. } = rows;
        let (lane, count) = (&mut self.lanes[stream], emitted_at.len());
        self.fresh += count as u64;
        if lane.upserts {
            let arrival = emitted_at.iter().map(|emitted_at| emitted_at.unwrap_or(0));
            let numbered = emitted_at.iter().zip(self.sequence..);
            let sequence = numbered.map(|(keyed, number)| keyed.map_or(0, |_| number));
            columns.push(Arc::new(UInt64Array::from_iter_values(arrival)));
            columns.push(Arc::new(UInt64Array::from_iter_values(sequence)));
            self.sequence += count as u64;
        }
        let Target { layout, core, .. } = &lane.target;
        let diffs: ArrayRef = Arc::new(Int64Array::from_value(1, count));
        let page = layout.page(columns, layout.time.constant(&lane.time.into(), count), diffs)?;
        lane.open.push(page::admit(page).map_err(|error| core.blame(error))?, &self.share)
    }

    pub fn is_incremental(&self, stream: usize) -> bool {
        self.lanes[stream].incremental
    }

    pub fn checkpoint(&mut self, stream: usize, state: Option<String>) -> Result<()> {
        self.make_due(stream, Some(state))
    }

    pub fn checkpoint_all(&mut self, state: Option<String>) -> Result<()> {
        if self.lanes.iter().any(|lane| lane.incremental) {
            self.shared = Some(state);
        }
        for stream in 0..self.lanes.len() {
            if self.is_incremental(stream) {
                self.make_due(stream, None)?;
            }
        }
        Ok(())
    }

    /// Makes all rows due, after the connector has succeeded.
    pub fn finish(&mut self) -> Result<()> {
        (0..self.lanes.len()).try_for_each(|stream| self.make_due(stream, None))
    }

    fn make_due(&mut self, stream: usize, state: NewState) -> Result<()> {
        self.is_due = true;
        self.lanes[stream].checkpoint(state, &self.share).inspect_err(|_| self.torn = true)
    }

    pub fn take_round(&mut self) -> Option<Round> {
        (std::mem::take(&mut self.is_due) && !self.torn).then_some(())?;
        self.fresh = 0;
        Some(Round {
            due: self.lanes.iter_mut().map(|lane| lane.due.take()).collect(),
            shared: self.shared.take(),
        })
    }

    /// The memory of the open rows, and of the due ones.
    pub fn bytes(&self) -> (usize, usize) {
        self.lanes.iter().fold((0, 0), |(open, due), lane| {
            (open + lane.open.bytes(), due + lane.due.as_ref().map_or(0, |due| due.rows.bytes()))
        })
    }

    /// Spills the largest piles until there is room, and likewise relieves local disk.
    ///
    /// While no round is being committed its memory is `spare`, and the last spill goes on in it.
    pub fn make_room(&mut self, spare: bool) -> Result<()> {
        self.move_piles(spare).inspect_err(|_| self.torn = true)
    }

    fn move_piles(&mut self, spare: bool) -> Result<()> {
        let mut piles: Vec<_> = self.lanes.iter_mut().flat_map(Lane::piles).collect();
        piles.iter_mut().try_for_each(|(pile, _)| pile.settle())?;
        let mut held: usize = piles.iter().map(|(pile, _)| pile.bytes()).sum();
        piles.sort_by_key(|(pile, _)| std::cmp::Reverse(pile.bytes()));
        for (pile, target) in &mut piles {
            held -= pile.bytes();
            let enough = held <= self.limit / 4 * 3;
            pile.spill(target, &self.spill, &self.share, enough && spare)?;
            if enough {
                break;
            }
        }
        let (mut held, limit) = (0, self.share.sizes().local);
        piles.sort_by_key(|(pile, _)| pile.spilled_bytes());
        for (pile, target) in piles {
            held += pile.spilled_bytes();
            if held > limit {
                pile.evict(target, &self.share)?;
            }
        }
        Ok(())
    }
}
