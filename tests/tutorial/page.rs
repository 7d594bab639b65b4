//! Reads what a page of Markdown tells its reader to do.

/// A fenced block, and the last line of text before it.
pub struct Block<'a> {
    pub language: &'a str,
    pub lines: Vec<&'a str>,
    caption: &'a str,
}

pub enum Step<'a> {
    /// A block after "Save this as `FILE`:".
    Save { file: &'a str, text: String },
    /// A `diff` block after "Change this in `FILE`:".
    Change { file: &'a str, old: String, new: String },
    /// A line of a `console` block that starts with `$`, and the lines up to the next one.
    Run { command: &'a str, output: String },
}

pub fn blocks(page: &str) -> Vec<Block<'_>> {
    let (mut blocks, mut caption, mut lines) = (Vec::new(), "", page.lines());
    while let Some(line) = lines.next() {
        if let Some(language) = line.strip_prefix("```") {
            let lines = lines.by_ref().take_while(|line| *line != "```").collect();
            blocks.push(Block { language, lines, caption });
        } else if !line.is_empty() {
            caption = line;
        }
    }
    blocks
}

pub fn steps(page: &str) -> Vec<Step<'_>> {
    let mut steps = Vec::new();
    for Block { language, lines, caption } in blocks(page) {
        let file = || caption.split('`').nth(1).unwrap_or_else(|| panic!("no file in: {caption}"));
        let after = |prefix| -> String {
            lines
                .iter()
                .filter_map(|line| Some(format!("{}\n", line.strip_prefix(prefix)?)))
                .collect()
        };
        match language {
            "csv" | "rust" => steps.push(Step::Save { file: file(), text: after("") }),
            "diff" => steps.push(Step::Change { file: file(), old: after("-"), new: after("+") }),
            "console" => {
                steps.extend(lines.chunk_by(|_, next| !next.starts_with("$ ")).map(|lines| {
                    let command = lines[0].strip_prefix("$ ").expect("output before any command");
                    Step::Run { command, output: lines[1..].join("\n") }
                }))
            }
            // The set-up, and a query that only explains.
            "sh" | "sql" => {}
            other => panic!("what does the reader do with a block of `{other}`?"),
        }
    }
    steps
}
