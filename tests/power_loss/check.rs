//! What must hold of a disk after a power loss.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use timely_persist::{Shard, Store};

use crate::workload::{self, DOOMED, KEPT, LAKE, Report, STORE, upper};

type Outcome<R = ()> = Result<R, Box<dyn std::error::Error>>;
type Rows = BTreeMap<u64, i64>;

fn require(holds: bool, otherwise: impl Into<String>) -> Outcome {
    if holds { Ok(()) } else { Err(otherwise.into().into()) }
}

fn sum(updates: impl IntoIterator<Item = (u64, i64)>) -> Rows {
    let mut rows = Rows::new();
    updates.into_iter().for_each(|(row, diff)| *rows.entry(row).or_default() += diff);
    rows.retain(|_, count| *count != 0);
    rows
}

fn expected(upper: u64) -> Rows {
    sum((0..upper).flat_map(workload::updates).map(|(row, _, diff)| (row, diff)))
}

/// Requires that a shard has exactly the times before its upper, and gives that upper.
fn check_shard(shard: &Shard<u64, u64>) -> Outcome<u64> {
    let (name, upper) = (shard.name(), upper(shard)?);
    if let Some(last) = upper.checked_sub(1) {
        let rows = sum(shard.snapshot(&last)?.collect::<Result<Vec<_>, _>>()?);
        require(rows == expected(upper), format!("`{name}` has {rows:?} before {upper}"))?;
    }
    let damage = shard.verify()?.damage;
    require(damage.is_empty(), format!("`{name}` is damaged: {damage:?}"))?;
    Ok(upper)
}

/// Requires that a reader of the destination sees whole times, and gives their upper.
fn check_lake(root: &Path) -> Outcome<u64> {
    let mut updates = Vec::new();
    for file in std::fs::read_dir(root.join(LAKE).join(KEPT)).into_iter().flatten() {
        for line in std::fs::read_to_string(file?.path())?.lines() {
            let row: BTreeMap<String, i64> = serde_json::from_str(line)?;
            updates.push((row["value"] as u64, row["_diff"]));
        }
    }
    let rows = sum(updates);
    let upper = rows.keys().last().map_or(0, |row| row / 10 + 1);
    require(rows == expected(upper), format!("the destination has {rows:?}"))?;
    Ok(upper)
}

/// Requires that all that was reported is in `root`, that nothing is half there, and that work can
/// go on from it.
pub fn check(root: &Path, reports: &[Report]) -> Outcome {
    let said = |report| reports.contains(&report);
    let store = Store::builder().background(false).create(!said(Report::Opened));
    let store = store.open(root.join(STORE))?;
    let shard = store.shard(KEPT)?;
    let (stored, loaded) = (check_shard(&shard)?, check_lake(root)?);
    require(loaded <= stored, "the destination has a time that the store has lost")?;
    for report in reports {
        match *report {
            Report::Committed(upper) => require(upper <= stored, format!("lost: {report:?}"))?,
            Report::Loaded(upper) => require(upper <= loaded, format!("lost: {report:?}"))?,
            _ => {}
        }
    }

    let has_doomed = store.shard_names()?.iter().any(|name| name == DOOMED);
    let doomed = if has_doomed { check_shard(&store.shard(DOOMED)?)? } else { 0 };
    require(!(has_doomed && said(Report::DoomedDeleted)), "a deleted shard is back")?;
    let must_stay = said(Report::DoomedCreated) && !said(Report::DoomedDeleting);
    require(doomed > 0 || !must_stay, "the second shard is lost")?;

    workload::append_part(&shard)?;
    store.gc(Duration::ZERO)?;
    require(check_shard(&shard)? == stored + 1, "the next commit is lost")?;
    if has_doomed {
        check_shard(&store.shard(DOOMED)?)?;
    }
    if root.join(LAKE).exists() {
        workload::load(root, &store)?;
        require(check_lake(root)? == stored + 1, "the next load is not whole")?;
    }
    Ok(())
}
