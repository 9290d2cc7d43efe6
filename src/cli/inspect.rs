//! The commands that describe: `info` and `devices`.

use super::context::Context;
use super::summary::spacing_in_words;
use super::terminal::{CommandResult, dims, number, size};
use super::wording::in_flags;
use crate::jobs::self_check::{self, Checked, Outcome};
use crate::volume::{Content, Panels};
use crate::{Adapter, Backend, Error, Info, Result, Runtime, Statistics, Volume};
use serde_json::{Value, json};

/// The most samples that `info` reads unasked: about a second's work.
const MAX_UNASKED_SAMPLES: f64 = (1 << 26) as f64;

fn statistics(context: &Context<'_>, volume: &Volume, always: bool) -> Result<Option<Statistics>> {
    if !always && volume.shape().iter().map(|&len| len as f64).product::<f64>() > MAX_UNASKED_SAMPLES {
        return Ok(None);
    }
    match volume.statistics() {
        Err(error @ Error::NotFinite { .. }) => {
            context.warn([error.worded(in_flags)]);
            Ok(None)
        }
        statistics => statistics.map(Some),
    }
}

/// Describes the traces, and those of them that are not plain data.
fn traces(info: &Info, samples: usize, statistics: Option<Statistics>) -> String {
    let mut words = format!("{} of {samples} samples", info.traces);
    let Some(all) = statistics else { return words };
    words += &format!(", {} dead", all.dead_traces);
    if all.auxiliary_traces > 0 {
        words += &format!(", {} auxiliary", all.auxiliary_traces);
    }
    if all.components > 1 {
        words += &format!(", in {} components", all.components);
    }
    words
}

/// Returns the metres between the traces of a typical gather or cube, along each axis that has a distance.
fn spacing(volume: &Volume, content: &mut Content) -> Option<[Option<f64>; 2]> {
    content.find_layout(volume, true, &volume.runtime).ok()?;
    volume.spacings(Panels::new(content, &volume.dims, volume.is_prestack().ok()?)).ok()?;
    Some(volume.used_headers().spacing).filter(|steps| *steps != [None; 2])
}

/// What `info` has found out about a volume.
struct Description<'a> {
    volume: &'a Volume,
    info: Info,
    content: Content,
    statistics: Option<Statistics>,
    spacing: Option<[Option<f64>; 2]>,
    bits_per_sample: f64,
    /// The unit of the last axis.
    unit: &'static str,
    /// The earliest and the latest start of a trace.
    delays: [f32; 2],
}

pub fn info(context: &Context<'_>, volume: &Volume, always_read: bool) -> Result<CommandResult> {
    let info = volume.info()?;
    let statistics = statistics(context, volume, always_read)?;
    let mut content = Content::of(volume, &context.runtime)?;
    let spacing = statistics.and_then(|_| spacing(volume, &mut content));
    context.warn(volume.typed_warnings());
    let bits_per_sample = 8.0 * info.bytes as f64 / (info.traces as f64 * volume.shape()[2] as f64);
    let unit = if info.depth { "m" } else { "ms" };
    let delays = [content.reference.delay, content.reference.delay + content.latest() as f32];
    let description =
        Description { volume, info, content, statistics, spacing, bits_per_sample, unit, delays };
    Ok(CommandResult {
        json: as_json(&description),
        text: as_text(&description),
        is_answer: true,
        ..CommandResult::default()
    })
}

fn as_text(description: &Description<'_>) -> String {
    let Description { volume, ref info, ref content, statistics, spacing, bits_per_sample, unit, delays } =
        *description;
    let nt = volume.shape()[2];
    let samples = info.traces as f64 * nt as f64;
    let extent = |interval: f64| {
        let last = |delay: f32| (f64::from(delay) + (nt - 1) as f64 * interval / 1000.0) as f32;
        let starts = if content.delay_spread > 0.0 {
            format!("; traces start from {} to {} {unit}", delays[0], delays[1])
        } else {
            String::new()
        };
        format!("{} to {} {unit}{starts}", delays[0], last(delays[1]))
    };
    let percentage = |count: u64| {
        (count > 0).then(|| format!("{:.1}% of the samples ({count})", 100.0 * count as f64 / samples))
    };
    let lines = [
        ("kind", Some(info.kind.clone())),
        ("size", Some(format!("{}, {bits_per_sample:.3} bits a sample", size(info.bytes)))),
        ("shape", Some(dims(&volume.dims()))),
        ("traces", Some(traces(info, nt, statistics))),
        (
            if volume.is_compressed() { "source" } else { "samples" },
            info.samples.map(|(format, order)| format!("{format}, {order}-endian")),
        ),
        ("interval", info.interval.map(|interval| format!("{} {unit}", interval / 1000.0))),
        (if info.depth { "depths" } else { "times" }, info.interval.map(extent)),
        ("geometry", info.geometry.clone()),
        ("spacing", spacing.map(spacing_in_words)),
        (
            "weights",
            content
                .weights_differ
                .then(|| "differ from trace to trace; the amplitudes below are as stored".into()),
        ),
        ("segments", info.segments.map(|counts| dims(&counts))),
        (
            "amplitudes",
            statistics.map(|all| {
                format!("{} to {}, RMS {}", number(all.min.into()), number(all.max.into()), number(all.rms))
            }),
        ),
        ("muted", statistics.and_then(|all| percentage(all.muted_samples))),
        ("nulls", statistics.and_then(|all| percentage(all.null_samples))),
    ];
    let table: String =
        lines.into_iter().filter_map(|(name, value)| Some(format!("{name:11}{}\n", value?))).collect();
    format!("{table}\n{}", info.text.join("\n"))
}

fn as_json(description: &Description<'_>) -> Value {
    let Description { volume, ref info, ref content, statistics, spacing, bits_per_sample, unit, delays } =
        *description;
    json!({
        "kind": info.kind, "bytes": info.bytes, "bits_per_sample": bits_per_sample, "shape": volume.dims(),
        "traces": info.traces, "samples": volume.shape()[2],
        "sample_format": info.samples.map(|(format, _)| format.to_string()),
        "byte_order": info.samples.map(|(_, order)| order.to_string()), "interval_us": info.interval,
        "interval": info.interval.map(|interval| interval / 1000.0), "unit": unit, "depth": info.depth,
        "delays": delays, "geometry": info.geometry, "spacing_m": spacing, "segments": info.segments,
        "chunk_edges": volume.is_compressed().then(|| volume.chunk_edges()), "text_header": info.text,
        "dead_traces": statistics.map(|all| all.dead_traces), "auxiliary_traces": statistics.map(|all| all.auxiliary_traces),
        "components": content.components.len(), "muted_samples": statistics.map(|all| all.muted_samples),
        "null_samples": statistics.map(|all| all.null_samples), "min": statistics.map(|all| all.min),
        "max": statistics.map(|all| all.max), "rms": statistics.map(|all| all.rms),
    })
}

pub fn devices(runtime: &Runtime) -> Result<CommandResult> {
    // Racing an integrated GPU against the CPU would compile shaders, which can take half a minute.
    let chosen = runtime.first_choice()?;
    let mark = if runtime.is_auto() && chosen.is_integrated() {
        " (chosen if it beats the CPU)"
    } else {
        " (chosen)"
    };
    let all = Adapter::all();
    let is_chosen = |adapter: &Adapter| (adapter.backend, &adapter.name) == (chosen.backend, &chosen.name);
    let line = |(number, adapter): (usize, &Adapter)| {
        let software = if adapter.software { " (software)" } else { "" };
        let chosen = if is_chosen(adapter) { mark } else { "" };
        format!("{:8}{number}  {}{software}{chosen}\n", adapter.backend, adapter.name)
    };
    let entry = |(number, adapter): (usize, &Adapter)| {
        json!({
            "number": number, "backend": adapter.backend.to_string(), "adapter": adapter.name,
            "software": adapter.software, "chosen": is_chosen(adapter),
        })
    };
    Ok(CommandResult {
        json: all.iter().enumerate().map(entry).collect(),
        text: all.iter().enumerate().map(line).collect(),
        is_answer: true,
        ..CommandResult::default()
    })
}

pub fn check(context: &Context<'_>) -> Result<CommandResult> {
    use std::env::consts::{ARCH, OS};
    let gpus = context.adapters()?.into_iter().filter(|adapter| adapter.backend != Backend::Cpu);
    let all: Vec<Checked> =
        gpus.map(|adapter| self_check::check(&adapter, &context.runtime)).collect::<Result<_>>()?;
    let has_failed = !all.iter().all(Checked::passed);
    let mut text = format!("wavepackets {} on {OS}, {ARCH}\n", env!("CARGO_PKG_VERSION"));
    text.extend(all.iter().map(|checked| format!("\n{checked}")));
    if all.is_empty() {
        text += "There is no GPU to check.\n";
    } else if has_failed {
        text +=
            "\nPlease send us this report. Until it is mended, pass --backend cpu or another --adapter.\n";
    }
    let trial = |Outcome { name, passed, difference, seconds }: &Outcome| {
        json!({
            "name": name, "passed": passed, "difference": difference.as_ref().ok(), "error": difference.as_ref().err(),
            "seconds": seconds,
        })
    };
    let entry = |checked @ Checked { adapter, outcomes }: &Checked| {
        json!({
            "backend": adapter.backend.to_string(), "adapter": adapter.name, "software": adapter.software,
            "driver": adapter.driver(), "passed": checked.passed(), "checks": outcomes.iter().map(trial).collect::<Value>(),
        })
    };
    Ok(CommandResult {
        json: all.iter().map(entry).collect(),
        text,
        is_answer: true,
        has_failed,
        ..CommandResult::default()
    })
}
