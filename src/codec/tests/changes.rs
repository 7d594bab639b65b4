//! Which changes to a type still fit its shard.

use super::*;

fn fit<Stored: Row, Wanted: Row>() -> TypeMatch {
    codec::<Stored>().row_type().compare(codec::<Wanted>().row_type())
}

#[test]
fn type_names_and_column_order_do_not_matter() {
    rows! {
        struct Count(u64);
        struct Hit { page: Box<str>, n: Count }
        struct Swapped { n: u64, page: String }
    }
    assert_eq!(codec::<Visit>().row_type(), codec::<Hit>().row_type());
    assert_eq!(fit::<Vec<Visit>, Vec<Hit>>(), TypeMatch::Same);
    assert_eq!(fit::<Visit, Swapped>(), TypeMatch::Same);
    assert_eq!(fit::<(u8, Visit), (u8, Swapped)>(), TypeMatch::Same);
    assert_eq!(fit::<Vec<Visit>, Vec<Swapped>>(), TypeMatch::Different);
}

#[test]
fn new_options_and_wider_columns_extend() {
    rows! { struct More { page: String, tree: Option<Expr>, n: Option<u64> } }
    assert_eq!(fit::<Visit, More>(), TypeMatch::Extends);
    assert_eq!(fit::<More, Visit>(), TypeMatch::Different);
    assert_eq!(fit::<(u32, i32, f32, Expr), (u64, i64, f64, Expr)>(), TypeMatch::Extends);
    assert_eq!(fit::<u32, Option<i64>>(), TypeMatch::Extends);
    assert_eq!(fit::<Option<u8>, Option<u16>>(), TypeMatch::Extends);
    assert_eq!(fit::<Expr, Option<Expr>>(), TypeMatch::Extends);
}

#[test]
fn every_other_change_is_different() {
    rows! {
        struct Required { page: String, n: u64, extra: u8 }
        struct Renamed { page: String, m: Option<u64> }
        enum Reordered { Green, Red }
        struct WideChain { value: u16, next: Option<Box<WideChain>> }
        struct Empty {}
        struct Note { note: Option<u8> }
    }
    let fits = [
        fit::<Visit, Required>(),
        fit::<Visit, Renamed>(),
        fit::<Visit, (String, u64)>(),
        fit::<Visit, Option<Visit>>(),
        fit::<Colour, Reordered>(),
        fit::<Chain, WideChain>(),
        fit::<Empty, Note>(),
        fit::<u64, u32>(),
        fit::<u64, i64>(),
        fit::<i8, u64>(),
        fit::<u64, u128>(),
        fit::<(u8, ()), (u8, Option<()>)>(),
        fit::<Option<u8>, u8>(),
        fit::<Option<u8>, Option<Option<u8>>>(),
        fit::<Vec<u8>, Vec<u16>>(),
        fit::<Vec<u8>, HashSet<u8>>(),
        fit::<[u8; 16], [u16; 16]>(),
        fit::<Result<u8, u8>, Result<u8, u16>>(),
    ];
    assert_eq!(fits, [TypeMatch::Different; 18]);
}
