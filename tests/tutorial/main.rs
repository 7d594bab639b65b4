//! Follows `docs/tutorial.md` as a reader does, and requires the output that the page shows.
//!
//! The files, the program, its changes and the commands all come from the page, so it cannot go stale. Only its
//! set-up is not run, which would compile every dependency twice more: `tpersist` is the one that was built for the
//! tests, and `cargo build` [links the program](toolchain) with the library that was.
#![cfg(all(unix, feature = "cli"))]

mod page;
mod shell;
mod toolchain;

use page::Step;
use shell::Shell;

const TUTORIAL: &str = include_str!("../../docs/tutorial.md");
const README: &str = include_str!("../../README.md");

/// The words of each line of an output, without the seconds and sizes, which differ from run to run.
fn comparable(output: &str) -> Vec<Vec<&str>> {
    let is_unit = |word: &&str| ["s", "B", "KiB"].contains(word);
    let lines = output.lines().map(|line| {
        let mut words = Vec::new();
        for word in line.split_whitespace() {
            match words.last_mut() {
                Some(amount) if is_unit(&word) => *amount = "…",
                _ => words.push(word),
            }
        }
        words
    });
    lines.collect()
}

#[test]
fn the_tutorial_prints_what_it_shows() {
    let project = tempfile::tempdir().unwrap();
    let project = project.path();
    std::fs::create_dir(project.join("src")).unwrap();
    let mut shell = Shell::start(project, &toolchain::definitions());

    let steps = page::steps(TUTORIAL);
    let commands = steps.iter().filter(|step| matches!(step, Step::Run { .. })).count();
    assert_eq!(
        commands,
        TUTORIAL.matches("\n$ ").count(),
        "a command is outside a `console` block"
    );
    for step in steps {
        match step {
            Step::Save { file, text } => std::fs::write(project.join(file), text).unwrap(),
            Step::Change { file, old, new } => {
                let text = std::fs::read_to_string(project.join(file)).unwrap();
                assert_eq!(text.matches(&old).count(), 1, "{file} must have this once:\n{old}");
                std::fs::write(project.join(file), text.replace(&old, &new)).unwrap();
            }
            Step::Run { command, output } => {
                let printed = shell.run(command);
                let is_same = comparable(&printed) == comparable(&output);
                assert!(is_same, "`{command}` printed:\n{printed}\nThe page shows:\n{output}");
            }
        }
    }
}

#[test]
fn the_readme_shows_an_excerpt_of_the_tutorial() {
    let first_screen = README.split("\n## ").next().unwrap();
    let excerpts = page::blocks(first_screen).into_iter().filter(|block| block.language != "sh");
    let lines: Vec<_> = excerpts.flat_map(|block| block.lines).collect();
    assert!(!lines.is_empty());
    let code = |line: &'static str| line.split("  #").next().unwrap().trim();
    let mut tutorial = TUTORIAL.lines().map(code);
    for line in lines.into_iter().map(code) {
        assert!(
            tutorial.any(|own| own == line),
            "the tutorial lacks this, or has it earlier: {line}"
        );
    }
}
