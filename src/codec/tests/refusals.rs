//! Types and values that would not come back as they were written.

use super::*;

#[track_caller]
fn refused<D: Row>(reason: &str) {
    let error = RowCodec::<D>::new().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TypeMismatch);
    assert!(error.to_string().contains(reason), "{error}");
}

rows! {
    #[serde(untagged)]
    enum Untagged { A(u8), B(u8) }
    struct Sparse { #[serde(default, skip_serializing_if = "Option::is_none")] note: Option<u8> }
}

#[test]
fn types_that_inspect_their_data_are_refused() {
    rows! {
        struct Flattened { id: u8, #[serde(flatten)] visit: Visit }
        #[serde(tag = "type")]
        enum Internal { A { n: u8 } }
        #[serde(tag = "type", content = "content")]
        enum Adjacent { A(u8), B(String) }
        struct Deep { sku: Sku, extra: Vec<Result<u8, serde_json::Value>> }
    }
    refused::<Untagged>("`untagged`");
    refused::<Flattened>("`flatten`");
    refused::<Internal>("`tag`");
    refused::<Adjacent>("`tag`");
    refused::<Deep>("field `extra`");
}

#[test]
fn fields_that_only_one_trait_sees_are_refused() {
    rows! {
        struct Unwritten { a: u8, #[serde(skip_serializing, default)] b: u8 }
        struct Unread { a: u8, #[serde(skip_deserializing)] b: u8 }
        struct Renamed { #[serde(rename(serialize = "b"))] a: u8 }
        struct Aliased { #[serde(alias = "b")] a: u8 }
    }
    refused::<Sparse>("`note` is left out");
    refused::<(u8, Result<u8, Vec<Sparse>>)>("`note` is left out");
    refused::<Unwritten>("struct of 1 fields");
    refused::<Unread>("field `b`");
    refused::<Renamed>("field `b`");
    refused::<Aliased>("`alias`");
}

#[test]
fn traits_that_disagree_are_refused() {
    fn text<S: serde::Serializer>(n: &u8, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(n)
    }
    fn doubled<S: serde::Serializer>(n: &u8, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_u8(n * 2)
    }
    rows! {
        struct Text(#[serde(serialize_with = "text")] u8);
        struct Doubled(#[serde(serialize_with = "doubled")] u8);
    }
    refused::<Text>("writes String where Deserialize reads u8");
    refused::<Doubled>("alters");
}

#[test]
#[allow(unreachable_patterns, reason = "serde's derive for `Twins` has one")]
fn endless_and_ambiguous_types_are_refused() {
    rows! {
        enum Twins { A, #[serde(rename = "A")] B }
        struct Endless(Box<Endless>);
        struct Clash { a: Visit, #[serde(rename = "a.n")] b: u8 }
    }
    refused::<Twins>("named `A`");
    refused::<Endless>("levels");
    refused::<Clash>("`a.n`");
}

#[test]
fn a_fault_in_one_value_fails_its_push_and_the_batch() {
    fn is_seven(n: &u8) -> bool {
        *n == 7
    }
    rows! { struct Rare { a: u8, #[serde(default, skip_serializing_if = "is_seven")] b: u8 } }
    let mut encoder = codec().encoder();
    encoder.push(&Rare { a: 1, b: 1 }).unwrap();
    assert_eq!(encoder.push(&Rare { a: 1, b: 7 }).unwrap_err().kind(), ErrorKind::TypeMismatch);
    assert!(encoder.finish().is_err());
}

#[test]
fn faults_that_tracing_cannot_reach_fail_the_push() {
    assert!(encode(&[(sku(), Untagged::B(1))]).is_err());
    assert!(encode(&[(sku(), Sparse { note: None })]).is_err());
    assert!(encode(&[Sku("invalid".into())]).is_err());
}

#[test]
fn a_change_that_tracing_cannot_reach_fails_the_read() {
    rows! { struct Other { page: String, m: u64 } }
    let stored = encode(&[(sku(), Visit { page: "a".into(), n: 1 })]).unwrap();
    assert!(codec::<(Sku, Other)>().decode(&stored).is_err());
    assert!(codec::<(Sku, i64)>().decode(&encode(&[(sku(), 1u64)]).unwrap()).is_err());
}
