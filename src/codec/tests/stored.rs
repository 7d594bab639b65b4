//! What existing shards rely on. A failure here means that they could no longer be read.

use super::*;

fn hex<D: Row>(row: D) -> String {
    let column = encode(&[row]).unwrap().pop().unwrap();
    column.as_binary::<i32>().value(0).iter().map(|byte| format!("{byte:02x}")).collect()
}

#[track_caller]
fn packs_to<D: Row + Clone>(value: D, traced: &str, untraced: &str) {
    let wrapped = Err::<u8, D>(value.clone());
    assert_eq!(hex(wrapped), format!("01{}", traced.replace(' ', "")));
    assert_eq!(hex((sku(), value)), untraced.replace(' ', ""));
}

#[test]
fn binary_encoding_is_pinned() {
    packs_to(((), true, 'é'), "01 000000e9", "1503 01 0201 0f000000e9");
    packs_to((-2i8, -2i16, -2i32), "fe fffe fffffffe", "1503 03fe 04fffe 05fffffffe");
    packs_to((1u8, 2u16, 3u32), "01 0002 00000003", "1503 0801 090002 0a00000003");
    packs_to(-2i64, "fffffffffffffffe", "06 fffffffffffffffe");
    packs_to(-1i128, &"ff".repeat(16), &format!("07{}", "ff".repeat(16)));
    packs_to(1u128, &format!("{:032x}", 1), &format!("0c{:032x}", 1));
    packs_to((1f32, -2f64), "3f800000 c000000000000000", "1502 0d3f800000 0ec000000000000000");
    packs_to(bytes::Bytes::from_static(b"ab"), "02 6162", "11 02 6162");
    packs_to(Some(None::<u8>), "01 00", "1201 1200");
    packs_to(vec![2u8, 1], "02 02 01", "13 02 0802 0801");
    packs_to(
        vec![(); 130],
        &format!("8201{}", "00".repeat(130)),
        &format!("138201{}", "01".repeat(130)),
    );
    packs_to(HashSet::from([2u8, 1]), "02 01 02", "13 02 0801 0802");
    packs_to(BTreeMap::from([(-1i8, 7u8), (1, 8)]), "02 0108 ff07", "14 02 03010808 03ff0807");
    packs_to(Expr::Neg(Expr::Nil.into()), "01 04", "17 034e6567 17 034e696c 01");
    packs_to(
        Visit { page: "é".into(), n: 1 },
        "02c3a9 0000000000000001",
        "1602 0470616765 1002c3a9 016e 0b0000000000000001",
    );
}

#[test]
fn columns_are_pinned() {
    rows! { struct Trip { from: Visit, at: (f32, f64), colour: Colour, cost: Option<u128> } }
    assert_eq!(columns::<usize>(), "value UInt64");
    assert_eq!(columns::<Vec<Expr>>(), "value Binary");
    assert_eq!(columns::<()>(), "value Binary");
    assert_eq!(columns::<((i8, char), (), bool)>(), "_0_0 Int8, _0_1 Utf8, _2 Boolean");
    assert_eq!(columns::<(Vec<u8>, [u8; 16])>(), "_0 Binary, _1 Binary");
    assert_eq!(
        columns::<Trip>(),
        "from.page Utf8, from.n UInt64, at._0 Float32, at._1 Float64, colour Utf8, cost Binary?"
    );
    assert_eq!(
        columns::<Vec<Option<(u8, u128)>>>(),
        r#"value List(Struct("_0": non-null UInt8, "_1": non-null Binary))"#
    );
}

#[test]
fn row_type_json_is_pinned() {
    let json = serde_json::to_string(codec::<Chain>().row_type()).unwrap();
    let chain = r#"{"is":"struct","label":"Chain","names":["value","next"],"of":[1,2]}"#;
    assert_eq!(json, format!(r#"[{chain},{{"is":"u8"}},{{"is":"option","of":[0]}}]"#));
}

#[test]
fn a_malformed_row_type_is_an_error() {
    for json in [
        r#"[]"#,
        r#"[{"is":"option"}]"#,
        r#"[{"is":"list","of":[1]}]"#,
        r#"[{"is":"struct","of":[1]},{"is":"u8"}]"#,
        r#"[{"is":"tuple","of":[1,1]},{"is":"u8"}]"#,
    ] {
        assert!(serde_json::from_str::<RowType>(json).is_err(), "{json}");
    }
}

#[test]
fn row_types_read_like_rust() {
    fn shown<D: Row>() -> String {
        codec::<D>().row_type().to_string()
    }
    assert_eq!(shown::<(String, u64)>(), "(String, u64)");
    assert_eq!(shown::<Option<Visit>>(), "Option<Visit { page: String, n: u64 }>");
    assert_eq!(
        shown::<Expr>(),
        "Expr { Add(Expr, Expr), Neg(Expr), Call { args: Vec<Expr> }, Lit(i16), Nil }"
    );
}
