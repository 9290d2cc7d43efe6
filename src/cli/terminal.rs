//! Progress, warnings and results, as text or as JSON.

use super::args::Common;
use crate::Runtime;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::Value;
use std::io::Write;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

/// The progress bar has this many steps: enough for a smooth estimate of the time left.
const TICKS: f64 = 10_000.0;
/// After Ctrl-C a job has this long to stop by itself.
const CLEANUP_TIME: Duration = Duration::from_secs(20);
static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// What a command has to say at its end.
#[derive(Default)]
pub struct CommandResult {
    pub json: Value,
    pub text: String,
    /// Whether the text is what was asked for, and not a summary. If so, `--quiet` keeps it.
    pub is_answer: bool,
    /// Whether a check has failed, which the exit code must show.
    pub has_failed: bool,
    pub warnings: Vec<String>,
}

pub struct Terminal {
    bar: ProgressBar,
    json: bool,
    quiet: bool,
}

/// Returns whether a terminal would act on a character and not show it: a control, or a change of writing direction.
pub fn is_terminal_control(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Returns `text` as one line that is safe to show. File names, arguments and headers can hold escape sequences.
pub fn printable(text: &str) -> String {
    text.chars().map(|c| if is_terminal_control(c) { char::REPLACEMENT_CHARACTER } else { c }).collect()
}

pub fn name(path: &Path) -> String {
    printable(&path.to_string_lossy())
}

/// Formats JSON with every terminal control escaped. The standard leaves some of them as they are.
fn escaped(json: &Value) -> String {
    let mut text = String::new();
    for c in format!("{json:#}").chars() {
        if is_terminal_control(c) && c != '\n' {
            text += &format!("\\u{:04x}", u32::from(c))
        } else {
            text.push(c)
        }
    }
    text
}

impl Terminal {
    pub fn new(common: &Common) -> Self {
        // The bar hides itself when standard error is not a terminal.
        let bar = if common.quiet { ProgressBar::hidden() } else { ProgressBar::new(TICKS as u64) };
        bar.set_style(
            ProgressStyle::with_template("{wide_bar} {percent:>3}%  {eta} left")
                .unwrap_or_else(|_| ProgressStyle::default_bar()),
        );
        let handler_bar = bar.clone();
        // A job stops at its next report and cleans up. One that does not report in time is ended.
        // If the handler cannot be set, Ctrl-C ends the process at once.
        let _ignored = ctrlc::set_handler(move || {
            INTERRUPTED.store(true, Relaxed);
            std::thread::sleep(CLEANUP_TIME);
            handler_bar.finish_and_clear();
            std::process::exit(super::EXIT_INTERRUPTED.into());
        });
        Self { bar, json: common.json, quiet: common.quiet }
    }

    /// Returns the resources that the flags ask for, with progress going to the bar.
    pub fn runtime(&self, common: &Common) -> Runtime {
        let bar = self.bar.clone();
        let mut runtime = Runtime::new().backend(common.backend);
        if let Some(bytes) = common.memory {
            runtime = runtime.memory(bytes);
        }
        runtime.progress(move |done| {
            bar.set_position((done * TICKS) as u64);
            if INTERRUPTED.load(Relaxed) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })
    }

    /// Prints a warning. A failure to print is ignored, since there is nowhere to report it.
    pub fn warn(&self, warning: &str) {
        self.bar.suspend(|| writeln!(std::io::stderr(), "warning: {}", printable(warning)).ok());
    }

    pub fn fail(&self, message: &str) {
        self.bar.finish_and_clear();
        writeln!(std::io::stderr(), "error: {}", printable(message)).ok();
    }

    /// Prints the result. A reader that has gone away, as `head` does, is no failure.
    pub fn finish(&self, report: &CommandResult) -> std::io::Result<()> {
        self.bar.finish_and_clear();
        let text = if self.json {
            let mut json = report.json.clone();
            if let Some(fields) = json.as_object_mut() {
                fields.insert("warnings".into(), report.warnings.clone().into());
            }
            escaped(&json)
        } else if report.is_answer || !self.quiet {
            report.text.trim_end().split('\n').map(printable).collect::<Vec<_>>().join("\n")
        } else {
            return Ok(());
        };
        let mut out = std::io::stdout();
        match writeln!(out, "{text}").and_then(|()| out.flush()) {
            Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
            written => written,
        }
    }
}

pub fn size(bytes: u64) -> String {
    indicatif::HumanBytes(bytes).to_string()
}

pub fn dims(dims: &[usize]) -> String {
    dims.iter().map(usize::to_string).collect::<Vec<_>>().join(" x ")
}

/// Formats `value` with about four significant digits.
pub fn number(value: f64) -> String {
    match value.abs() {
        0.0 => "0".into(),
        size @ 1e-3..1e6 => format!("{value:.*}", (3.0 - size.log10().floor()).max(0.0) as usize),
        _ => format!("{value:.3e}"),
    }
}
