//! Which slots and publications the captures of a store have made.
//!
//! A slot exists before the first copy commits, so the captures' states cannot tell. Each is noted here
//! *before* it is made, in the checkpoint of a shard without rows. A run that finds a slot may therefore
//! replace it if it is noted, and must leave it alone if not. The checkpoint is a stored format.

use arrow_schema::{DataType, Field};
use serde::{Deserialize, Serialize};

use super::database::Origin;
use super::settings::Settings;
use crate::batch::Schema;
use crate::error::{Hint, Result, err};
use crate::shard::{Appended, Store};
use crate::storage::postgres::Lsn;
use crate::time::Description;

const SHARD: &str = "_cdc_slots";

/// How often a change may lose to those of other captures.
const ATTEMPTS: usize = 64;

/// One capture's belongings on a server.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Registration {
    pub origin: Origin,
    pub slot: String,
    /// Whether the slot's name was left to us.
    is_default: bool,
    pub owns_slot: bool,
    /// `None` until a run has settled on one.
    pub publication: Option<String>,
    pub owns_publication: bool,
    /// The names of its shards.
    pub tables: Vec<String>,
    /// A stored position that the server's log was once seen to end before.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lost_position: Option<Lsn>,
}

impl Registration {
    fn is(&self, other: &Self) -> bool {
        (&self.origin, &self.slot) == (&other.origin, &other.slot)
    }

    /// The capture that `settings` mean: that of their slot, or of their tables, or the database's default.
    pub fn find<'a>(all: &'a [Self], origin: &Origin, settings: &Settings) -> Option<&'a Self> {
        let mut here = all.iter().filter(|own| own.origin == *origin);
        let has_table = |own: &&Self| own.tables.iter().any(|name| settings.tables.contains(name));
        match &settings.slot {
            Some(slot) => here.find(|own| own.slot == *slot),
            None => here.clone().find(has_table).or_else(|| here.find(|own| own.is_default)),
        }
    }

    /// Like [`find`](Self::find), with a blank one if there is none. A name that is chosen here is stored at
    /// once, so that two first runs agree on it.
    pub fn choose(store: &Store, origin: &Origin, settings: &Settings) -> Result<Self> {
        let random = || format!("tpersist_{}", &uuid::Uuid::new_v4().simple().to_string()[..12]);
        let blank = Self {
            origin: origin.clone(),
            slot: settings.slot.clone().unwrap_or_else(random),
            is_default: settings.slot.is_none(),
            owns_slot: false,
            publication: None,
            owns_publication: false,
            tables: Vec::new(),
            lost_position: None,
        };
        let all = change(store, |all| {
            if blank.is_default && Self::find(all, origin, settings).is_none() {
                all.push(blank.clone());
            }
        })?;
        Ok(Self::find(&all, origin, settings).cloned().unwrap_or(blank))
    }

    /// The name of the publication to use. A capture keeps the one that it has made.
    pub fn publication_for(&self, settings: &Settings) -> Result<String> {
        match (&self.publication, &settings.publication) {
            (Some(own), Some(other)) if own != other && self.owns_publication => Err(err!(
                InvalidInput,
                [publication = Hint::Publication, remove = Hint::DropSlot],
                "this capture has made the publication `{own}`: leave {publication} out, or use {remove} first"
            )),
            (own, wanted) => Ok(wanted.as_ref().or(own.as_ref()).unwrap_or(&self.slot).clone()),
        }
    }

    /// Stores this, and takes its tables from any other capture.
    pub fn save(&self, store: &Store) -> Result<()> {
        let saved = change(store, |all| {
            all.iter_mut().for_each(|own| own.tables.retain(|name| !self.tables.contains(name)));
            match all.iter_mut().find(|own| own.is(self)) {
                Some(own) => own.clone_from(self),
                None => all.push(self.clone()),
            }
        });
        saved.map(drop)
    }

    pub fn forget(&self, store: &Store) -> Result<()> {
        change(store, |all| all.retain(|own| !own.is(self))).map(drop)
    }
}

pub(super) fn read(store: &Store) -> Result<Vec<Registration>> {
    let Some(shard) = store.find_shard::<u64>(SHARD)? else { return Ok(Vec::new()) };
    Ok(shard.checkpoint()?.0.unwrap_or_default())
}

/// Commits what `edit` makes of the latest registrations, if that differs, and gives it.
fn change(store: &Store, edit: impl Fn(&mut Vec<Registration>)) -> Result<Vec<Registration>> {
    let shard =
        store.arrow_shard(SHARD, &Schema::new([Field::new("state", DataType::Utf8, true)])?)?;
    for _ in 0..ATTEMPTS {
        let (before, upper) = shard.checkpoint::<Vec<Registration>>()?;
        let time: u64 =
            upper.into_option().ok_or_else(|| err!(Sealed, "shard `{SHARD}` is sealed"))?;
        let (before, times) = (before.unwrap_or_default(), Description::between(time, time + 1));
        let mut all = before.clone();
        edit(&mut all);
        if all == before {
            return Ok(all);
        }
        let batch = shard.batch(times.clone())?.finish()?.with_checkpoint(&all)?;
        if shard.compare_and_append(&[&batch], &times)? == Appended::Committed {
            return Ok(all);
        }
    }
    Err(err!(Conflict, "other captures keep changing shard `{SHARD}`: try again later"))
}
