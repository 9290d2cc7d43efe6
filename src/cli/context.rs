//! What the commands share: opening inputs, naming outputs, and collecting warnings.

use super::args::{Common, FanFlags, JobFiles, ReadFlags};
use super::summary::{to_json, used_in_words};
use super::terminal::{CommandResult, Terminal, dims, name, size};
use super::units::UnitKind;
use super::wording::in_flags;
use crate::formats::header::LINES;
use crate::jobs::figures;
use crate::{Adapter, Backend, DipFilter, Error, Output, ReadOptions, Result, Runtime, Volume, Warning};
use serde_json::{Value, json};
use std::path::Path;
use std::time::Instant;

/// What every command needs.
pub struct Context<'a> {
    pub common: &'a Common,
    pub runtime: Runtime,
    terminal: &'a Terminal,
    start: Instant,
    pub warnings: std::cell::RefCell<Vec<String>>,
}

impl<'a> Context<'a> {
    pub fn new(common: &'a Common, terminal: &'a Terminal) -> Result<Self> {
        let mut runtime = terminal.runtime(common);
        if let Some(wanted) = &common.adapter {
            runtime = runtime.adapter(&Adapter::find(wanted, common.backend)?);
        }
        Ok(Self { common, runtime, terminal, start: Instant::now(), warnings: Default::default() })
    }

    /// Returns the adapter that the flags name, or else all of them.
    pub fn adapters(&self) -> Result<Vec<Adapter>> {
        let is_named = self.common.backend != Backend::Auto || self.common.adapter.is_some();
        Ok(if is_named { vec![self.runtime.chosen_adapter()?] } else { Adapter::all() })
    }

    pub fn open(&self, path: &Path, reading: &ReadFlags) -> Result<Volume> {
        let mut options = self
            .axis_options(reading)
            .allow_truncated(reading.allow_truncated)
            .zero_non_finite(reading.zero_nan)
            .trust_headers(reading.trust_headers)
            .skip_damaged(reading.skip_damaged)
            .null(reading.null.unwrap_or_default())
            .gathers(reading.gathers);
        if let Some(shape) = &reading.shape {
            options = options.shape(&shape.0);
        }
        if let Some(format) = reading.sample_format {
            options = options.sample_format(format);
        }
        if let Some(order) = reading.byte_order {
            options = options.byte_order(order);
        }
        if let Some(spacing) = reading.trace_spacing {
            options = options.trace_spacing(spacing);
        }
        let volume = options.open(path)?;
        self.warn(volume.typed_warnings());
        Ok(volume)
    }

    /// Returns the options that say what a file's axes are, which hold for a template too.
    pub fn axis_options(&self, reading: &ReadFlags) -> ReadOptions {
        let in_metres = reading.sample_interval.is_some_and(|interval| interval.kind == UnitKind::Length);
        let mut options = self.options().depth(reading.depth || in_metres);
        if let Some(interval) = reading.sample_interval.filter(|interval| interval.value != 0.0) {
            options = options.sample_interval(interval.value);
        }
        let lines = [reading.inline_byte, reading.crossline_byte];
        if lines.iter().any(Option::is_some) {
            let [inline, crossline] = lines.map(|line| line.map(|line| line.byte));
            let [inline_format, crossline_format] = lines.map(|line| line.and_then(|line| line.format));
            options = options
                .line_bytes(inline.unwrap_or(LINES[0].byte), crossline.unwrap_or(LINES[1].byte))
                .line_formats(inline_format, crossline_format);
        }
        options
    }

    /// Returns an output at `path` for the job on `files`.
    pub fn output_of(&self, files: &JobFiles, path: &Path) -> Output {
        let mut output = self.output(path);
        if let Some(format) = files.output_format {
            output = output.sample_format(format);
        }
        // New headers can be asked to state no interval.
        if files.reading.sample_interval.is_some_and(|interval| interval.value == 0.0) {
            output = output.sample_interval(0);
        }
        output
    }

    /// Returns the filter that the flags ask for, if they do.
    pub fn dip_filter(&self, fan: &FanFlags, volume: &Volume) -> Result<Option<DipFilter>> {
        let by_dip = fan.max_dip.map(|dip| dip.in_samples(volume)).transpose()?.map(DipFilter::new);
        let filter = by_dip.or(fan.min_velocity.map(DipFilter::min_velocity));
        Ok(filter.map(|filter| filter.taper(fan.taper).runtime(self.runtime.clone())))
    }

    pub fn options(&self) -> ReadOptions {
        ReadOptions::new().runtime(self.runtime.clone())
    }

    pub fn output(&self, path: &Path) -> Output {
        Output::new(path).overwrite(self.common.force)
    }

    /// Prints the warnings that are new.
    pub fn warn(&self, warnings: impl IntoIterator<Item = impl Into<Warning>>) {
        let messages = warnings.into_iter().map(|warning| warning.into().worded(in_flags));
        for warning in messages.filter(|warning| !self.warnings.borrow().contains(warning)) {
            self.terminal.warn(&warning);
            self.warnings.borrow_mut().push(warning);
        }
    }

    pub fn backend(&self) -> Result<Backend> {
        Ok(self.runtime.chosen_adapter()?.backend)
    }

    /// Runs `job` from one file to another. The job returns its back end, its JSON fields and its part of the summary.
    pub fn job(
        &self,
        files: &JobFiles,
        job: impl FnOnce(&Volume, &Output) -> Result<(Backend, Value, String)>,
    ) -> Result<CommandResult> {
        let mut used = String::new();
        let result = self.copy(files, |volume, output| {
            let (backend, mut json, words) = job(volume, output)?;
            add_fields(&mut json, &to_json(figures::of_headers(volume)));
            let unit = if volume.is_depth()? { "m" } else { "ms" };
            used = used_in_words(*volume.used_headers(), unit);
            Ok((backend, json, words))
        })?;
        Ok(CommandResult { text: result.text + &used, ..result })
    }

    /// Does what [`Context::job`] does, for a job that takes the samples as they are stored.
    pub fn copy(
        &self,
        files: &JobFiles,
        job: impl FnOnce(&Volume, &Output) -> Result<(Backend, Value, String)>,
    ) -> Result<CommandResult> {
        let volume = self.open(&files.input, &files.reading)?;
        let result = job(&volume, &self.output_of(files, &files.output));
        self.warn(volume.typed_warnings());
        let (backend, json, words) = result?;
        self.summary(files, &volume, backend, json, &words)
    }

    /// Adds what every job on files reports to the job's own `json` and `words`.
    fn summary(
        &self,
        files: &JobFiles,
        volume: &Volume,
        backend: Backend,
        mut json: Value,
        words: &str,
    ) -> Result<CommandResult> {
        let bytes = files.output.metadata().map_or(0, |file| file.len());
        let seconds = self.start.elapsed().as_secs_f64();
        // A region of a .wpk file is read without its headers.
        let geometry = if volume.is_compressed() { None } else { volume.info()?.geometry };
        let common = json!({
            "output": files.output.to_string_lossy(), "backend": backend.to_string(), "shape": volume.dims(),
            "geometry": geometry, "bytes": bytes, "seconds": seconds,
        });
        add_fields(&mut json, &common);
        let input = format!(
            "{}: {}{}",
            name(&files.input),
            dims(&volume.dims()),
            geometry.map(|words| format!("; {words}")).unwrap_or_default()
        );
        let text =
            format!("{input}\n{}: {}{words}; {seconds:.1} s on {backend}", name(&files.output), size(bytes));
        Ok(CommandResult { json, text, ..CommandResult::default() })
    }
}

fn add_fields(json: &mut Value, more: &Value) {
    for (name, value) in more.as_object().into_iter().flatten() {
        json[name] = value.clone();
    }
}

/// Extends the entries `given` for a volume's axes to a cube's three. A section's first axis gets `first`.
pub fn per_axis<T: Clone>(given: &[T], first: T, volume: &Volume, flag: &str) -> Result<[T; 3]> {
    match given {
        [x, y, t] => Ok([x.clone(), y.clone(), t.clone()]),
        [y, t] if volume.shape()[0] == 1 => Ok([first, y.clone(), t.clone()]),
        _ => Err(Error::InvalidArgument(format!(
            "{flag} needs an entry for each axis of shape {:?}",
            &volume.shape()[volume.first_axis()..]
        ))),
    }
}
