//! Runs each command through the library.

use super::args::{Command, Common, FanFlags, JobFiles, NormFlag, ReadFlags, RegionFlags, Targets, View};
use super::context::{Context, per_axis};
use super::summary::to_json;
use super::terminal::{CommandResult, Terminal, dims, name, number};
use super::units::MuteRanges;
use super::values::NumberList;
use super::{bench, inspect, plot};
use crate::jobs::figures;
use crate::{
    Backend, Comparison, Compressor, Denoiser, Effort, Error, Interpolator, Output, Regularizer, Result,
    Sampling, Target,
};
use ndarray::Array2;
use serde_json::json;
use std::path::{Path, PathBuf};

fn quality_in_words(comparison: &Comparison) -> String {
    if figures::is_exact(comparison) {
        "SNR infinite (exact), largest error 0".into()
    } else if comparison.max_error == 0.0 {
        "SNR infinite on the data, largest error 0".into()
    } else {
        format!("SNR {:.2} dB, largest error {}", comparison.snr(), number(comparison.max_error))
    }
}

fn removed_in_words(change: &Comparison) -> String {
    format!(", {:.1}% of the energy removed", 100.0 * change.removed_fraction())
}

fn read_mask(context: &Context<'_>, path: &Path, output: &Output) -> Result<Array2<bool>> {
    let mask = context.options().open(path)?;
    output.check(&[&mask])?;
    let (&[nx, ny] | &[nx, ny, 1]) = &mask.dims()[..] else {
        return Err(Error::InvalidArgument(format!(
            "the mask has shape {:?}; give a 2D array with an entry for each trace",
            mask.dims()
        )));
    };
    let values: Vec<bool> = mask.read()?.iter().map(|&value| value != 0.0).collect();
    Ok(Array2::from_shape_fn([nx, ny], |(x, y)| values[x * ny + y]))
}

fn compress(
    context: &Context<'_>,
    files: &JobFiles,
    targets: &Targets,
    effort: Effort,
    balance: bool,
    segment: Option<&NumberList>,
) -> Result<CommandResult> {
    context.job(files, |volume, output| {
        let given = [
            targets.bits.map(Target::Bits),
            targets.snr.map(Target::Snr),
            targets.max_error.map(Target::MaxError),
        ];
        let target = given.into_iter().flatten().next().unwrap_or(Target::Keep(targets.keep.unwrap_or(0.0)));
        let mut compressor =
            Compressor::new(target).effort(effort).balance(balance).runtime(context.runtime.clone());
        if let Some(NumberList(sides)) = segment {
            compressor = compressor.segment(per_axis(sides, 1, volume, "--segment")?);
        }
        let report = compressor.encode_file(volume, output)?;
        let mut json = to_json(figures::of_compression(&report));
        let mut words = quality_in_words(&report.quality);
        if let Some(tile) = report.worst_tile {
            words += &format!(", {:.1} dB at worst ({})", tile.snr, volume.name_of_region(&tile.region())?);
        }
        let ratio = volume.info()?.bytes as f64 / report.bytes as f64;
        json["ratio"] = ratio.into();
        Ok((report.backend, json, format!(", ratio {ratio:.1}, {:.3} bits a sample, {words}", report.bits())))
    })
}

fn decompress(context: &Context<'_>, files: &JobFiles, part: &RegionFlags) -> Result<CommandResult> {
    context.copy(files, |volume, output| {
        if !volume.is_compressed() {
            return Err(Error::Unsupported(format!(
                "{} is not a .wpk file; use convert for other kinds",
                files.input.display()
            )));
        }
        volume.extract(part.of(volume)?, output)?;
        Ok((volume.backend()?, json!({"bytes_read": volume.bytes_read()}), String::new()))
    })
}

fn convert(
    context: &Context<'_>,
    files: &JobFiles,
    axes: Option<&NumberList>,
    template: Option<&PathBuf>,
    part: &RegionFlags,
) -> Result<CommandResult> {
    context.copy(files, |volume, output| {
        let mut passes = 1;
        if let Some(NumberList(axes)) = axes {
            passes = volume.reorder(axes, output)?;
        } else if let Some(path) = template {
            let template = context.axis_options(&files.reading).open(path)?;
            context.warn(template.typed_warnings());
            volume.convert_like(&template, output)?;
        } else {
            volume.extract(part.of(volume)?, output)?;
        }
        Ok((volume.backend()?, json!({"passes": passes}), String::new()))
    })
}

fn denoise(
    context: &Context<'_>,
    files: &JobFiles,
    mut job: Denoiser,
    mutes: &[MuteRanges],
    removed: Option<&PathBuf>,
) -> Result<CommandResult> {
    context.job(files, |volume, output| {
        for ranges in mutes {
            job = job.mute(ranges.of(volume)?);
        }
        let removed = removed.map(|path| context.output_of(files, path));
        let report = job.run_file_with_report(volume, output, removed.as_ref())?;
        let mut words = removed_in_words(&report.change);
        words += &format!(
            " with a coherence of {:.2}, noise of RMS {}",
            report.coherence,
            number(report.noise_rms)
        );
        Ok((context.backend()?, to_json(figures::of_denoising(&report)), words))
    })
}

fn interpolate(
    context: &Context<'_>,
    files: &JobFiles,
    job: &Interpolator,
    mask: Option<&PathBuf>,
) -> Result<CommandResult> {
    context.job(files, |volume, output| {
        let mask = mask.map(|path| read_mask(context, path, output)).transpose()?;
        let report = job.run_file_with_report(volume, mask.as_ref().map(|mask| mask.view()), output)?;
        let json = to_json(figures::of_interpolation(&report));
        let expected = report
            .expected_snr
            .map(|snr| format!(", with an expected SNR of {snr:.1} dB"))
            .unwrap_or_default();
        Ok((context.backend()?, json, format!(", {} traces filled{expected}", report.filled_traces)))
    })
}

fn filter_dips(context: &Context<'_>, files: &JobFiles, fan: &FanFlags) -> Result<CommandResult> {
    context.job(files, |volume, output| {
        let message = "give --max-dip or --min-velocity";
        let filter =
            context.dip_filter(fan, volume)?.ok_or_else(|| Error::InvalidArgument(message.into()))?;
        let change = filter.run_file(volume, output)?;
        Ok((Backend::Cpu, to_json(figures::of_filtering(&change)), removed_in_words(&change)))
    })
}

fn regularize(
    context: &Context<'_>,
    files: &JobFiles,
    job: &Regularizer,
    template: Option<&PathBuf>,
) -> Result<CommandResult> {
    context.job(files, |volume, output| {
        let template = template.map(|path| context.options().open(path)).transpose()?;
        let report = job.run_file(volume, template.as_ref(), output)?;
        let mut json = to_json(figures::of_regularization(&report));
        json["grid"] = json!(report.cells);
        let words =
            format!(", {} traces from a midpoint-offset grid of {}", report.traces, dims(&report.cells));
        Ok((context.backend()?, json, words))
    })
}

fn compare(
    context: &Context<'_>,
    paths: [&PathBuf; 2],
    picture: Option<&PathBuf>,
    view: &View,
    reading: &ReadFlags,
) -> Result<CommandResult> {
    let a = context.open(paths[0], reading)?;
    let b = context.open(paths[1], reading)?;
    let picture = picture.map(|path| plot::target(context, path, &[&a, &b])).transpose()?;
    let quality = a.compare(&b)?;
    let mut json = to_json(figures::of_quality(&quality));
    let text = quality_in_words(&quality);
    if let Some(picture) = picture {
        picture.write(&plot::comparison([&a, &b], paths, view, &text)?)?;
    }
    context.warn(a.typed_warnings().into_iter().chain(b.typed_warnings()));
    json["shape"] = a.dims().into();
    Ok(CommandResult { json, text, is_answer: true, ..CommandResult::default() })
}

fn bench(
    context: &Context<'_>,
    input: Option<&PathBuf>,
    samplings: &[Sampling],
    reading: &ReadFlags,
) -> Result<CommandResult> {
    let cube = input.map_or_else(|| Ok(bench::cube([128; 3])), |path| context.open(path, reading)?.read())?;
    let mut results = Vec::new();
    for adapter in context.adapters()? {
        for &sampling in samplings {
            results.push(bench::measure(&cube, sampling, &adapter, context.runtime.clone())?);
        }
    }
    Ok(CommandResult {
        text: bench::table(&results),
        json: results.into(),
        is_answer: true,
        ..CommandResult::default()
    })
}

fn norm(norm: NormFlag) -> crate::Norm {
    if matches!(norm, NormFlag::L1) { crate::Norm::L1 } else { crate::Norm::L2 }
}

pub fn run(command: &Command, common: &Common, terminal: &Terminal) -> Result<CommandResult> {
    let context = &Context::new(common, terminal)?;
    let runtime = context.runtime.clone();
    let report = match command {
        Command::Compress { target, balance, effort, segment, files } => {
            compress(context, files, target, *effort, *balance, segment.as_ref())
        }
        Command::Decompress { part, files } => decompress(context, files, part),
        Command::Denoise { strength, mute, removed, files } => denoise(
            context,
            files,
            Denoiser::new().strength(*strength).runtime(runtime),
            mute,
            removed.as_ref(),
        ),
        Command::Interpolate { mask, factor, rounds, files } => {
            let job = Interpolator::new().rounds(*rounds).factor(factor.unwrap_or([1; 2])).runtime(runtime);
            interpolate(context, files, &job, mask.as_ref())
        }
        Command::Convert { axes, template, part, files } => {
            convert(context, files, axes.as_ref(), template.as_ref(), part)
        }
        Command::Fk { fan, files } => filter_dips(context, files, fan),
        Command::Regularize {
            template,
            spacing,
            azimuth,
            model_norm,
            data_norm,
            reweightings,
            iterations,
            files,
        } => {
            let mut job = Regularizer::new().model_norm(norm(*model_norm)).data_norm(norm(*data_norm));
            job = job.reweightings(*reweightings).iterations(*iterations).runtime(runtime);
            if let Some(spacing) = spacing {
                job = job.spacing(*spacing);
            }
            if let Some(azimuth) = azimuth {
                job = job.azimuth(*azimuth);
            }
            regularize(context, files, &job, template.as_ref())
        }
        Command::Info { file, statistics, reading } => {
            inspect::info(context, &context.open(file, reading)?, *statistics)
        }
        Command::Compare { a, b, plot, view, reading } => {
            compare(context, [a, b], plot.as_ref(), view, reading)
        }
        Command::Plot { file, output, show, view, fan, box_index, keep, reading } => {
            let volume = context.open(file, reading)?;
            let picture = plot::target(context, output, &[&volume])?;
            let settings = plot::PlotSettings {
                show: *show,
                view,
                filter: context.dip_filter(fan, &volume)?,
                box_index: *box_index,
                keep: *keep,
            };
            picture.write(&plot::subject(&volume, file, &settings)?)?;
            context.warn(volume.typed_warnings());
            let json = json!({"output": output.to_string_lossy()});
            Ok(CommandResult { json, text: format!("wrote {}", name(output)), ..CommandResult::default() })
        }
        Command::Devices { check: false } => inspect::devices(&runtime),
        Command::Devices { check: true } => inspect::check(context),
        Command::Bench { input, sampling, reading } => bench(context, input.as_ref(), sampling, reading),
    };
    context.warn(context.runtime.warnings());
    report.map(|report| CommandResult { warnings: context.warnings.take(), ..report })
}
