//! A stored Rust type gains variants and fields, and its old rows can still be read and retracted.

use std::collections::BTreeMap;

use timely_persist::load::Load;
use timely_persist::{Appended, Description, ErrorKind, Row, Shard, Store};

use crate::support::{World, assert_error, contents, never_inline, rows};

fn append<D: Row>(shard: &Shard<D, u64>, time: u64, updates: &[(D, i64)]) {
    let description = Description::between(time, time + 1);
    let mut builder = match time % 2 {
        0 => shard.batch_with(description.clone(), &never_inline()).unwrap(),
        _ => shard.batch(description.clone()).unwrap(),
    };
    updates.iter().for_each(|(row, diff)| builder.add(row, time, *diff).unwrap());
    let appended = shard.compare_and_append(&[&builder.finish().unwrap()], &description);
    assert_eq!(appended.unwrap(), Appended::Committed);
}

/// Stores `old` in a part and in the log. As the new type it must read as `same`, and be retracted by it.
fn check<Old: Row + Clone, New: Row + Clone + Ord + std::fmt::Debug>(
    old: Old,
    same: New,
    other: New,
) {
    let world = World::default();
    let shard = world.healthy().shard::<Old, u64>("s").unwrap();
    (0..2).for_each(|time| append(&shard, time, &[(old.clone(), 1)]));
    assert_eq!(
        contents(&world.healthy().read_shard::<New, u64>("s").unwrap(), 1),
        [(same.clone(), 2)]
    );

    let shard = world.healthy().shard::<New, u64>("s").unwrap();
    append(&shard, 2, &[(same.clone(), -1), (other.clone(), 1)]);
    append(&shard, 3, &[(same.clone(), -1)]);
    for _ in 0..2 {
        let shard = world.healthy().shard::<New, u64>("s").unwrap();
        assert_eq!(contents(&shard, 1), [(same.clone(), 2)]);
        assert_eq!(contents(&shard, 3), [(other.clone(), 1)]);
        assert!(shard.verify().unwrap().damage.is_empty());
        shard.compact().unwrap();
    }
    assert_error(world.healthy().shard::<Old, u64>("s"), ErrorKind::TypeMismatch, &["it holds"]);
}

fn refused<Old: Row, New: Row>() {
    let store = Store::in_memory().unwrap();
    let schema = store.shard::<Old, u64>("s").unwrap().schema().unwrap();
    assert_error(store.shard::<New, u64>("s"), ErrorKind::TypeMismatch, &["can gain"]);
    assert_eq!(store.shard::<Old, u64>("s").unwrap().schema().unwrap(), schema);
}

fn three() -> u8 {
    3
}

rows! {
    struct Old { id: u8, name: String }
    struct Noted { id: u8, note: Option<u8>, name: String }
    struct Retried { #[serde(default = "three")] tries: u8, id: u8, name: String }
}

fn old() -> Old {
    Old { id: 1, name: "a".into() }
}

fn retried(tries: u8) -> Retried {
    Retried { tries, id: 1, name: "a".into() }
}

#[test]
fn an_enum_gains_variants() {
    rows! {
        enum Colour { Red, Blue }
        enum More { Red, Green, Blue }
        enum Mixed { Red, Blue, Grey(u8) }
        enum Event { Start(u8), Paint(Colour) }
        enum Later { Start(u8), Paint(Mixed), Stop { code: u8 } }
        enum Earlier { Stop(u8), Start(u8), Paint(Colour) }
        enum Shifted { Start(u8), Paint(More) }
    }
    check(Colour::Blue, More::Blue, More::Green);
    check((1, vec![Colour::Blue]), (1, vec![More::Blue]), (1, vec![More::Green]));
    check(Event::Paint(Colour::Blue), Later::Paint(Mixed::Blue), Later::Stop { code: 1 });
    refused::<Colour, Mixed>();
    refused::<Event, Earlier>();
    refused::<Event, Shifted>();
}

#[test]
fn a_nested_struct_gains_an_option() {
    let noted = |note| Noted { id: 1, note, name: "a".into() };
    check((1, old()), (1, noted(None)), (1, noted(Some(2))));
    check(Some(old()), Some(noted(None)), None);
    check(vec![None, Some(old())], vec![None, Some(noted(None))], vec![Some(noted(Some(2)))]);
    refused::<BTreeMap<u8, Old>, BTreeMap<u8, Noted>>();
}

#[test]
fn a_struct_gains_fields_with_defaults() {
    rows! {
        #[derive(Default)]
        struct Place { x: i32, y: Option<i32> }
        struct Rich {
            id: u8,
            name: String,
            #[serde(default)] tags: Vec<String>,
            #[serde(default)] place: Place,
            #[serde(default)] counts: BTreeMap<u8, u8>,
        }
        struct Required { id: u8, name: String, tries: u8 }
    }
    check(old(), retried(3), retried(0));
    check(vec![None, Some(old())], vec![None, Some(retried(3))], vec![Some(retried(0))]);
    let rich = |tags| Rich {
        id: 1,
        name: "a".into(),
        tags,
        place: Place::default(),
        counts: BTreeMap::new(),
    };
    check(old(), rich(Vec::new()), rich(vec!["x".into()]));
    refused::<Old, Required>();
    refused::<Vec<Old>, Vec<Required>>();
}

#[test]
fn a_default_stays_as_it_was_and_reaches_a_loaded_table() {
    rows! { struct Wider { #[serde(default)] tries: u64, id: u8, name: String } }
    let (store, folder) = (Store::in_memory().unwrap(), tempfile::tempdir().unwrap());
    let path = folder.path().join("out.db");
    let load = || {
        Load::to(format!("sqlite://{}", path.display()))
            .run(timely_persist::timely::Config::thread(), &store, ["s"])
            .unwrap();
        rusqlite::Connection::open(&path).unwrap()
    };
    let total = |db: rusqlite::Connection| {
        db.query_row("SELECT sum(tries) FROM s", [], |row| row.get::<_, i64>(0))
    };
    append(&store.shard::<Old, u64>("s").unwrap(), 0, &[(old(), 2)]);
    load();
    let shard = store.shard::<Retried, u64>("s").unwrap();
    assert_eq!(total(load()), Ok(6));
    append(&shard, 1, &[(retried(3), -1)]);
    assert_eq!(total(load()), Ok(3));
    let wider = store.shard::<Wider, u64>("s").unwrap();
    assert_eq!(contents(&wider, 1), [(Wider { tries: 3, id: 1, name: "a".into() }, 1)]);
}

#[test]
fn a_release_that_would_drop_a_default_cannot_read_its_records() {
    use timely_persist::storage::Consensus;
    let world = World::default();
    let version = || {
        let records = world.consensus.scan("shard/s", 0, 100).unwrap();
        records.last().unwrap().1[8]
    };
    world.healthy().shard::<Old, u64>("s").unwrap();
    assert_eq!(version(), 1);
    world.healthy().shard::<Retried, u64>("s").unwrap();
    assert_eq!(version(), 2);
}
