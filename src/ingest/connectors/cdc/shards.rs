//! Opens the shard of each table, and checks that it can follow that table.

use super::catalog::{Identity, TableDefinition};
use super::columns::fields_for;
use super::state::SOURCE;
use crate::batch::Schema;
use crate::error::{Hint, Result, err};
use crate::ingest::MultiIngest;
use crate::shard::{Arrow, Shard, Store};

/// The shard of this name, which is created with the table's columns and key if there is none.
pub(super) fn open(
    store: &Store,
    name: &str,
    table: &TableDefinition,
) -> Result<Shard<Arrow, u64>> {
    let Some(shard) = store.find_shard(name)? else {
        for generated in table.attributes.iter().filter(|own| own.is_generated && !own.is_dropped) {
            let column = &generated.name;
            tracing::warn!(
                "column `{column}` of table `{name}` is left out: the server does not send generated columns"
            );
        }
        let key = table.key().iter().filter(|name| table.sent().any(|own| own.name == **name));
        return store
            .arrow_shard(name, &Schema::new(fields_for(table, Vec::new())?)?.with_key(key)?);
    };
    if shard.info()?.row_type.is_some() {
        return Err(
            err!(TypeMismatch, naming name, "shard `{name}` holds a Rust type, so no table can be captured into it"),
        );
    }
    check_key(&shard, table).map(|()| shard)
}

/// Old rows are looked up by the shard's key, which never changes.
pub(super) fn check_key(shard: &Shard<Arrow, u64>, table: &TableDefinition) -> Result<()> {
    let (name, schema) = (shard.name(), shard.schema()?);
    let mut own = schema.key();
    own.sort_unstable();
    match table.identity()? {
        Identity::Key(key) if key != own => Err(err!(
            TypeMismatch,
            naming name,
            "shard `{name}` has the key ({}), and its table now has ({}): delete the shard to have it copied \
             anew, or run ALTER TABLE {} REPLICA IDENTITY FULL",
            own.join(", "),
            key.join(", "),
            table.relation()
        )),
        _ => Ok(()),
    }
}

/// Fails if one of the capture's `earlier` tables is no longer `named`, while its shard still counts on it.
pub(super) fn check_none_left_out(
    store: &Store,
    earlier: &[String],
    named: &[String],
) -> Result<()> {
    for name in earlier.iter().filter(|name| !named.contains(name)) {
        let Some(shard) = store.find_shard::<u64>(name)? else { continue };
        if matches!(MultiIngest::label(SOURCE, &shard), Ok(Some(_))) {
            return Err(err!(
                InvalidInput,
                [slot = Hint::Slot],
                "table `{name}` is part of this capture, and would miss its changes: name it too, or reset or \
                 delete its shard. For a separate capture of other tables, use {slot}"
            ));
        }
    }
    Ok(())
}
