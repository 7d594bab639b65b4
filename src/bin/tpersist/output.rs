//! Standard output, standard error, progress bars and Ctrl-C.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use indicatif::{HumanBytes, HumanCount, ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use timely_persist::ingest::IngestProgress;
use timely_persist::{Error, ErrorKind, Result, SinkStats};
use tracing_subscriber::EnvFilter;
use unicode_width::UnicodeWidthStr;

static PIPE_CLOSED: AtomicBool = AtomicBool::new(false);

type Hook = Box<dyn FnOnce() + Send>;

/// What must be undone before an interrupted process exits.
static ON_INTERRUPT: Mutex<Vec<Hook>> = Mutex::new(Vec::new());

pub fn set_up() {
    let filter = EnvFilter::try_from_env("TPERSIST_LOG").unwrap_or_else(|_| EnvFilter::new("warn"));
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(io::stderr);
    logs.fmt_fields(crate::flags::FieldsWithFlags)
        .with_ansi(io::stderr().is_terminal())
        .with_target(false)
        .without_time()
        .log_internal_errors(false)
        .init();
    // Every panic comes back as an error. Timely raises several when a process of a cluster dies.
    std::panic::set_hook(Box::new(|panic| tracing::debug!("{panic}")));
    // Any moment is a safe one to stop at, so there is nothing to wait for.
    let interrupt = || {
        std::mem::take(&mut *ON_INTERRUPT.lock()).into_iter().for_each(|hook| hook());
        note("\ninterrupted: nothing stored is lost, and it is safe to run the command again");
        std::process::exit(130);
    };
    if let Err(error) = ctrlc::set_handler(interrupt) {
        tracing::debug!(%error, "Ctrl-C will end the process without a word");
    }
}

pub fn on_interrupt(hook: impl FnOnce() + Send + 'static) {
    ON_INTERRUPT.lock().push(Box::new(hook));
}

/// Whether the reader of standard output has gone, which ends a command quietly.
pub fn pipe_was_closed() -> bool {
    PIPE_CLOSED.load(SeqCst)
}

/// Standard output, which notices when its reader has gone.
pub struct Stdout;

fn watch<R>(result: io::Result<R>) -> io::Result<R> {
    result.inspect_err(|error| {
        _ = PIPE_CLOSED.fetch_or(error.kind() == io::ErrorKind::BrokenPipe, SeqCst)
    })
}

impl Write for Stdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        watch(io::stdout().write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        watch(io::stdout().flush())
    }
}

pub fn io_error(doing: impl Display, cause: impl Display) -> Error {
    Error::new(ErrorKind::Io, format_args!("cannot {doing}: {cause}"))
}

/// Prints data.
pub fn print(text: impl Display) -> Result<()> {
    writeln!(Stdout, "{text}").map_err(|cause| io_error("write the output", cause))
}

/// Prints a summary or an error.
pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

/// A number with its noun, such as `1 part` or `1,200 parts`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{} {noun}{}", HumanCount(number), if number == 1 { "" } else { "s" })
}

/// Shows what `update` makes of a bar while `work` runs, if standard error is a terminal.
pub fn with_bar<R>(update: impl Fn(&ProgressBar) + Sync, work: impl FnOnce() -> R) -> R {
    if !io::stderr().is_terminal() {
        return work();
    }
    let (bar, (working, done)) = (ProgressBar::new_spinner(), crossbeam_channel::bounded::<()>(0));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while done
                .recv_timeout(Duration::from_millis(200))
                .is_err_and(|cause| cause.is_timeout())
            {
                update(&bar);
                bar.tick();
            }
            bar.finish_and_clear();
        });
        let _working = working;
        work()
    })
}

/// What a run has committed, such as `3 updates, 1.20 KiB in 1 commit`.
pub fn updates_summary(stats: &SinkStats) -> String {
    match stats.updates {
        0 => "nothing new".to_owned(),
        updates => {
            let retractions = if stats.retractions > 0 {
                format!(" ({})", count(stats.retractions, "retraction"))
            } else {
                String::new()
            };
            format!(
                "{}{retractions}, {} in {}",
                count(updates, "update"),
                HumanBytes(stats.bytes),
                count(stats.commits, "commit")
            )
        }
    }
}

/// Runs an ingest under a progress bar, and sums it up.
pub fn report_ingest(
    shard: &str,
    ingest: impl FnOnce(&IngestProgress) -> Result<SinkStats>,
) -> Result<()> {
    let (progress, started) = (IngestProgress::default(), Instant::now());
    let update = |bar: &ProgressBar| {
        if let (done, Some(total)) = progress.bytes() {
            let style =
                ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes}, {msg}, {eta} left");
            style
                .into_iter()
                .filter(|_| bar.length().is_none())
                .for_each(|style| bar.set_style(style));
            bar.set_length(total);
            bar.set_position(done);
        }
        bar.set_message(count(progress.records(), "row"));
    };
    let stats = with_bar(update, || ingest(&progress))?;
    let mut summary = updates_summary(&stats);
    if progress.null_cursors() > 0 {
        summary += &format!("; {} with a null cursor", count(progress.null_cursors(), "row"));
    }
    if progress.stale() > 0 {
        summary +=
            &format!("; {} from before the saved cursor left out", count(progress.stale(), "row"));
    }
    note(format_args!("{shard}: {summary}, {:.1} s", started.elapsed().as_secs_f64()));
    Ok(())
}

/// Lines of cells in aligned columns. Those in `numeric` are aligned to the right.
pub fn table(rows: &[Vec<String>], numeric: &[usize]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].width()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let line = |row: &Vec<String>| {
        let cell = |(column, (text, &width)): (usize, (&String, &usize))| {
            let padding = " ".repeat(width - text.width());
            if numeric.contains(&column) { padding + text } else { format!("{text}{padding}") }
        };
        row.iter()
            .zip(&widths)
            .enumerate()
            .map(cell)
            .collect::<Vec<_>>()
            .join("  ")
            .trim_end()
            .to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// A user's name for something, with what would disturb a terminal spelled out.
pub fn printable(name: &str) -> String {
    name.chars()
        .map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() })
        .collect()
}
