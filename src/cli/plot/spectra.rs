//! The amplitude spectrum and the f-k spectrum of a line or a gather.

use super::gain::levels;
use super::samples::{PanelView, read_around, search_plane};
use crate::array::live::unmark;
use crate::array::nulls::NullSearch;
use crate::cli::args::{Gain, View};
use crate::cli::picture::{Colours, Curve, Panel, Row, Scale};
use crate::fft::{TraceFft, fast_len};
use crate::streaming::dips::DipFan;
use crate::{Complex32, DipFilter, Result, Volume};
use ndarray::{Array2, Axis, s};
use std::f32::consts::PI;

/// The most traces and samples around the chosen one that are transformed. A picture resolves no more.
const MAX_SHAPE: [usize; 2] = [400, 4096];
/// Short axes are padded to this, so that the picture is smooth.
const MIN_PADDED_LEN: usize = 256;
/// The fraction of each end of an axis that is tapered.
const TAPER: f32 = 0.1;
/// The decibels below the peak that are shown.
const RANGE_DB: f32 = 60.0;
/// The f-k picture ends a little above the last frequency that comes within this many decibels of the peak.
const BAND_DB: f32 = 40.0;

/// The spectra in time of a line's traces.
struct LineSpectra {
    title: String,
    /// One trace a row.
    spectra: Array2<Complex32>,
    frequency_name: &'static str,
    /// The frequency of one cycle a sample, in the axis's unit.
    unit: f64,
    /// The cycles a sample from one column to the next.
    step: f64,
}

/// Returns the weight of sample `at` in a Tukey window of `len` samples.
fn taper(at: usize, len: usize) -> f32 {
    let inside = (at.min(len - 1 - at) as f32 + 0.5) / (TAPER * len as f32);
    if inside < 1.0 { (0.5 * PI * inside).sin().powi(2) } else { 1.0 }
}

/// Returns the bytes that drawing a line takes, for a volume of this shape.
fn memory([nx, ny, nt]: [usize; 3]) -> u64 {
    (24 * nx.max(ny).clamp(MIN_PADDED_LEN, MAX_SHAPE[0]) * nt.clamp(MIN_PADDED_LEN, MAX_SHAPE[1])) as u64
}

fn read(panel_view: &PanelView<'_>, view: &View, search: &mut NullSearch) -> Result<LineSpectra> {
    let volume = panel_view.volume;
    let shape = panel_view.panel.shape();
    let around = |c: usize| {
        let len = shape[c].min(MAX_SHAPE[c / 2]);
        let start = panel_view.at[c].saturating_sub(len / 2).min(shape[c] - len);
        start..start + len
    };
    let across = 1 - panel_view.line_axis();
    let region =
        [0, 1, 2].map(|c| if c == across { panel_view.at[c]..panel_view.at[c] + 1 } else { around(c) });
    let mut traces = panel_view.plane(&volume.unstaged(), &region, across, usize::MAX)?;
    search_plane(search, &traces);
    if view.gain != Gain::None {
        traces /= &levels(&traces, view.gain);
    }
    let (count, nt) = traces.dim();
    let peak = traces.fold(f32::MIN_POSITIVE, |peak, sample| peak.max(sample.abs()));
    let mut samples: Vec<f32> =
        traces.indexed_iter().map(|((_, t), sample)| sample / peak * taper(t, nt)).collect();
    unmark(&mut samples, 0.0);
    let fft = TraceFft::new(nt, 2 * fast_len(nt.max(MIN_PADDED_LEN).div_ceil(2)));
    let spectra = Array2::from_shape_vec([count, fft.frequencies()], fft.spectra(&samples, 1.0))
        .expect("a spectrum for each trace");
    let (frequency_name, unit) = match volume.interval()? {
        Some(interval) if volume.is_depth()? => ("wavenumber in depth (cycles a km)", 1e6 / interval),
        Some(interval) => ("frequency (Hz)", 1e6 / interval),
        None => ("frequency (cycles a sample)", 1.0),
    };
    let lines = &panel_view.scales()?[across];
    let line = lines.at(panel_view.at[across] as f64 / (shape[across] - 1).max(1) as f64);
    let title = if volume.shape()[across] > 1 {
        format!("{count} traces of {} {line:.0}", lines.name)
    } else {
        format!("{count} traces")
    };
    Ok(LineSpectra { title, spectra, frequency_name, unit, step: 1.0 / fft.len() as f64 })
}

/// Converts powers to decibels relative to the largest.
fn decibels<D: ndarray::Dimension>(powers: ndarray::Array<f32, D>) -> ndarray::Array<f32, D> {
    let peak = powers.fold(f32::MIN_POSITIVE, |peak, &power| peak.max(power));
    powers.mapv_into(|power| (10.0 * (power / peak).log10()).max(-2.0 * RANGE_DB))
}

pub fn amplitudes(volume: &Volume, at: [usize; 3], view: &View) -> Result<Row> {
    let line = read_around(volume, at, true, memory(volume.shape()), |panel_view, search| {
        read(panel_view, view, search)
    })?;
    let levels = decibels(line.spectra.map(Complex32::norm_sqr).sum_axis(Axis(0)));
    let LineSpectra { frequency_name, unit, .. } = line;
    let points = levels
        .iter()
        .zip(0..)
        .map(|(&level, bin)| [f64::from(bin) * line.step * unit, level.into()])
        .collect();
    let lowest = levels.fold(-20.0, |lowest: f32, &level| lowest.min(level - 2.0)).max(-1.5 * RANGE_DB);
    let scales =
        [Scale::even(frequency_name, [0.0, 0.5 * unit]), Scale::even("amplitude (dB)", [2.0, lowest.into()])];
    Ok(Row {
        panels: vec![Panel::graph(format!("Mean amplitude spectrum of {}", line.title), scales, points)],
        colours: Colours::Labels,
    })
}

/// Returns the power at each wavenumber, from -½ to ½ cycle a trace, and at each frequency. Events that come later with
/// each trace have positive wavenumbers.
fn powers(spectra: &Array2<Complex32>) -> Array2<f32> {
    let (count, frequencies) = spectra.dim();
    let len = 2 * fast_len(count.max(MIN_PADDED_LEN).div_ceil(2));
    let fft = rustfft::FftPlanner::new().plan_fft_inverse(len);
    let mut powers = Array2::zeros([len + 1, frequencies]);
    for (slice, mut powers) in spectra.columns().into_iter().zip(powers.columns_mut()) {
        let mut line: Vec<Complex32> =
            slice.iter().enumerate().map(|(n, value)| value * taper(n, count)).collect();
        line.resize(len, Complex32::ZERO);
        fft.process(&mut line);
        for (k, power) in powers.iter_mut().enumerate() {
            *power = line[(k + len / 2) % len].norm_sqr();
        }
    }
    powers
}

pub fn fk(volume: &Volume, at: [usize; 3], view: &View, filter: Option<&DipFilter>) -> Result<Row> {
    let (line, metres, fan) = read_around(volume, at, true, memory(volume.shape()), |panel_view, search| {
        let axis = panel_view.line_axis();
        let spacing = || volume.spacing(&panel_view.panel);
        let metres = spacing().ok().map(|spacing| spacing[axis]).filter(|metres| metres.is_finite());
        let fans = filter.map(|filter| filter.fans(volume, 1, || Ok(vec![spacing()?]))).transpose()?;
        let fan = fans.map(|fans| DipFan { dips: [fans[0].dips[axis]; 2], ..fans[0] });
        Ok((read(panel_view, view, search)?, metres, fan))
    })?;
    let levels = decibels(powers(&line.spectra));
    let last = levels
        .columns()
        .into_iter()
        .rposition(|slice| slice.iter().any(|&level| level > -BAND_DB))
        .unwrap_or(0);
    let shown = (last + last / 4).clamp(16, levels.ncols() - 1);
    let LineSpectra { frequency_name, unit, .. } = line;
    let (across, per_trace) = metres
        .map_or(("wavenumber (cycles a trace)", 1.0), |metres| ("wavenumber (cycles a km)", 1e3 / metres));
    let scales = [
        Scale::even(across, [-0.5 * per_trace, 0.5 * per_trace]),
        Scale::even(frequency_name, [shown as f64 * line.step * unit, 0.0]),
    ];
    let mut panel = Panel::new(
        format!("f-k spectrum of {}, in dB", line.title),
        levels.slice(s![.., ..=shown;-1]).to_owned(),
        scales,
    );
    if let Some(fan) = fan {
        panel.title += "; kept above the solid line, removed below the dashed";
        for (factor, dashed) in [(1.0, false), (1.0 + fan.taper, true)] {
            let point = |k: f64| [k * per_trace, fan.edge([0.0, k]) / factor * unit];
            panel.curves.push(Curve {
                points: [-0.5, 0.0, 0.5].map(point).into(),
                colour: [255, 60, 60],
                dashed,
            });
        }
    }
    Ok(Row { panels: vec![panel], colours: Colours::Range(-RANGE_DB, 0.0) })
}
