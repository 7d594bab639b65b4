//! libpq's password file, whose lines are `host:port:database:user:password`.
//!
//! It is read at each login, so a password that is rotated reaches a process that is running.

use std::path::Path;
use std::sync::Once;

/// Where builds of libpq keep their socket by default. The file calls that host `localhost`.
const USUAL_SOCKETS: [&str; 3] = ["/var/run/postgresql", "/run/postgresql", "/tmp"];

/// The password for a host, port, database and user. A file that is missing or unreadable has none,
/// and neither has one that others may use.
pub(super) fn password(file: &Path, login: [&str; 4]) -> Option<Vec<u8>> {
    let metadata = file.metadata().ok().filter(|metadata| metadata.is_file())?;
    #[cfg(unix)]
    if std::os::unix::fs::MetadataExt::mode(&metadata) & 0o077 != 0 {
        static WARNED: Once = Once::new();
        let file = file.display();
        WARNED.call_once(|| {
            tracing::warn!(
                "the password file {file} is ignored, since others may use it: chmod it to 600"
            );
        });
        return None;
    }
    std::fs::read(file).ok()?.split(|byte| *byte == b'\n').find_map(|line| matching(line, login))
}

/// The password of a line, if the line is for this login.
fn matching(line: &[u8], login: [&str; 4]) -> Option<Vec<u8>> {
    let mut rest = line.strip_suffix(b"\r").unwrap_or(line);
    for (at, wanted) in login.into_iter().enumerate() {
        let (any, (text, after)) = (rest.starts_with(b"*:"), field(rest));
        let local = at == 0 && text == b"localhost" && USUAL_SOCKETS.contains(&wanted);
        rest = after.filter(|_| any || local || text == wanted.as_bytes())?;
    }
    Some(field(rest).0)
}

/// The first field without its escapes, and what follows its colon if it has one.
fn field(mut line: &[u8]) -> (Vec<u8>, Option<&[u8]>) {
    let mut text = Vec::new();
    loop {
        match line {
            [] => return (text, None),
            [b':', rest @ ..] => return (text, Some(rest)),
            [b'\\', byte, rest @ ..] | [byte, rest @ ..] => {
                text.push(*byte);
                line = rest;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn lines_match_by_field_with_escapes_and_stars() {
        for (line, host, expected) in [
            ("db:1:shop:app:a\\:b\\\\:more\r", "db", Some("a:b\\")),
            ("\\:\\:1:*:*:*:x", "::1", Some("x")),
            ("localhost:*:*:*:x", "/run/postgresql", Some("x")),
            ("localhost:*:*:*:x", "/srv/socket", None),
            ("\\*:1:shop:app:x", "db", None),
            ("#db:1:shop:app:x", "db", None),
            ("db:1:shop:app", "db", None),
        ] {
            let found = super::matching(line.as_bytes(), [host, "1", "shop", "app"]);
            assert_eq!(found.as_deref(), expected.map(str::as_bytes), "{line}");
        }
    }
}
