//! Figures: rows of panels with axes and a colour bar, as PNG. The examples use this module too.

mod canvas;

use canvas::{Canvas, Colour};
use embedded_graphics::text::Alignment::{Center, Left, Right};
use ndarray::{Array2, ArrayView3};

/// The margins around a panel in pixels, for its labels.
const LEFT: usize = 84;
const ABOVE: usize = 34;
const BELOW: usize = 42;
/// The width of the colour bar with its labels, and the height of the heading, in pixels.
const COLOUR_BAR: usize = 120;
const HEADING: usize = 30;

/// An axis's name, and its values at the first and the last sample.
#[derive(Clone)]
pub struct Scale {
    pub name: String,
    pub ends: [f64; 2],
    /// The axis's value at every sample, if those are not evenly spaced. Otherwise it is empty.
    pub uneven: Vec<f64>,
}

impl Scale {
    pub fn index(name: &str, len: usize) -> Self {
        Self::even(name, [0.0, len as f64 - 1.0])
    }

    pub fn even(name: &str, ends: [f64; 2]) -> Self {
        Self { name: name.into(), ends, uneven: Vec::new() }
    }

    /// Returns an axis with these values, of which there is at least one.
    pub fn of(name: &str, values: Vec<f64>) -> Self {
        let ends = [values[0], values[values.len() - 1]];
        let step = (ends[1] - ends[0]) / (values.len() - 1).max(1) as f64;
        // Values that stray from a straight line by up to 0.3 of a step are drawn as even.
        let is_even = values
            .iter()
            .zip(0..)
            .all(|(value, n)| (value - ends[0] - f64::from(n) * step).abs() <= 0.3 * step.abs());
        Self { name: name.into(), ends, uneven: if is_even { Vec::new() } else { values } }
    }

    /// Returns the value at this fraction of the way from the first sample to the last.
    pub fn at(&self, fraction: f64) -> f64 {
        let nearest = (fraction * self.uneven.len().saturating_sub(1) as f64).round() as usize;
        self.uneven.get(nearest).copied().unwrap_or(self.ends[0] + fraction * (self.ends[1] - self.ends[0]))
    }

    /// Returns at most about `max_count` ticks, each as its fraction of the way and its value.
    fn ticks(&self, max_count: usize) -> Vec<(f64, f64)> {
        if self.uneven.is_empty() {
            return ticks(self.ends, max_count);
        }
        let last = self.uneven.len() - 1;
        (0..=last)
            .step_by(last.div_ceil(max_count).max(1))
            .map(|n| (n as f64 / last as f64, self.uneven[n]))
            .collect()
    }
}

/// One image or graph of a figure, with its axes.
pub struct Panel {
    pub title: String,
    /// The first axis runs across, and the second down. NaN is drawn as no data.
    pub values: Array2<f32>,
    pub scales: [Scale; 2],
    pub curves: Vec<Curve>,
}

impl Panel {
    pub fn new(title: String, values: Array2<f32>, scales: [Scale; 2]) -> Self {
        Self { title, values, scales, curves: Vec::new() }
    }

    /// Returns a panel that shows one curve on a blank ground.
    pub fn graph(title: String, scales: [Scale; 2], points: Vec<[f64; 2]>) -> Self {
        Self {
            title,
            values: Array2::zeros([0; 2]),
            scales,
            curves: vec![Curve { points, colour: [20, 70, 170], dashed: false }],
        }
    }
}

/// Points in the units of a panel's axes, joined by lines.
pub struct Curve {
    pub points: Vec<[f64; 2]>,
    pub colour: Colour,
    pub dashed: bool,
}

/// How a row's values become colours.
#[derive(Clone, Copy)]
pub enum Colours {
    /// Blue through white to red, saturating at this amplitude.
    Seismic(f32),
    /// White to red, up to this value.
    Density(f32),
    /// Dark blue through green to yellow, from one value to another.
    Range(f32, f32),
    /// A colour for each whole number.
    Labels,
}

/// Panels side by side, which share one colour bar.
pub struct Row {
    pub panels: Vec<Panel>,
    pub colours: Colours,
}

/// Returns the slices of a cube of `shape` through `at` that are worth drawing. `read` gives the plane at an index of
/// an axis.
pub fn slices<E>(
    name: &str,
    shape: [usize; 3],
    scales: &[Scale; 3],
    at: [usize; 3],
    read: impl Fn(usize, usize) -> Result<Array2<f32>, E>,
) -> Result<Vec<Panel>, E> {
    let others = |axis: usize| [[1, 2], [0, 2], [0, 1]][axis];
    let mut axes: Vec<usize> = (0..3).filter(|&axis| others(axis).iter().all(|&c| shape[c] > 1)).collect();
    if axes.is_empty() {
        axes.push(usize::from(shape[0] > 1));
    }
    let panel = |axis: usize| {
        let along = &scales[axis].name;
        let value = scales[axis].at(at[axis] as f64 / (shape[axis] - 1).max(1) as f64);
        let place = (shape[axis] > 1).then(|| format!("{along} = {}", label(value)));
        let title = [(!name.is_empty()).then(|| name.to_owned()), place]
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join(", ");
        Ok(Panel::new(title, read(axis, at[axis])?, others(axis).map(|c| scales[c].clone())))
    };
    axes.into_iter().map(panel).collect()
}

/// Returns the [`slices`] of a cube in memory, whose axes are counted in samples.
pub fn cube_slices(name: &str, cube: ArrayView3<'_, f32>, axes: [&str; 3], at: [usize; 3]) -> Vec<Panel> {
    let scales = std::array::from_fn(|c| Scale::index(axes[c], cube.shape()[c]));
    let read = |axis: usize, index: usize| {
        Ok::<_, std::convert::Infallible>(cube.index_axis(ndarray::Axis(axis), index).to_owned())
    };
    let Ok(panels) = slices(name, cube.dim().into(), &scales, at, read);
    panels
}

/// Returns the `percent` percentile of `measure` over the samples that are neither zero nor NaN.
pub fn percentile(panels: &[Panel], percent: f64, measure: fn(f32) -> f32) -> Option<f32> {
    // The percentile is estimated from about this many samples.
    const MAX_SAMPLES: usize = 1 << 18;
    let live = || {
        panels
            .iter()
            .flat_map(|panel| &panel.values)
            .filter(|value| value.abs() > 0.0)
            .map(|&value| measure(value))
    };
    if percent >= 100.0 {
        return live().reduce(f32::max);
    }
    let mut values: Vec<f32> = live().step_by((live().count() / MAX_SAMPLES) | 1).collect();
    let rank = (values.len() as f64 * percent / 100.0) as usize;
    (rank < values.len()).then(|| *values.select_nth_unstable_by(rank, f32::total_cmp).1)
}

/// Returns the 99th percentile of the magnitudes that are not zero.
pub fn clip(panels: &[Panel]) -> f32 {
    percentile(panels, 99.0, f32::abs).unwrap_or(1.0)
}

fn label(value: f64) -> String {
    match value.abs() {
        0.0 => "0".into(),
        1e-3..1e8 => format!("{value:.*}", (3.0 - value.abs().log10()).max(0.0) as usize + 1)
            .trim_end_matches('0')
            .trim_end_matches('.')
            .into(),
        _ => format!("{value:.1e}"),
    }
}

/// Returns round values from `first` to `last`, each after its fraction of the way.
fn ticks([first, last]: [f64; 2], max_count: usize) -> Vec<(f64, f64)> {
    let low = first.min(last);
    let high = first.max(last);
    if low == high {
        return vec![(0.5, low)];
    }
    let power = 10f64.powf(((high - low) / max_count as f64).log10().floor());
    let step = [1.0, 2.0, 5.0, 10.0]
        .map(|factor| factor * power)
        .into_iter()
        .find(|step| (high - low) / step <= max_count as f64)
        .unwrap_or(high - low);
    let step = if first.fract() == 0.0 && last.fract() == 0.0 && low >= 0.0 { step.max(1.0) } else { step };
    ((low / step).ceil() as i64..=(high / step).floor() as i64)
        .map(|n| n as f64 * step)
        .map(|value| ((value - first) / (last - first), value))
        .collect()
}

impl Colours {
    fn of(self, value: f32) -> Colour {
        const SIGNED: [[f32; 3]; 5] =
            [[10.0, 25.0, 100.0], [60.0, 120.0, 215.0], [255.0; 3], [225.0, 80.0, 55.0], [105.0, 5.0, 20.0]];
        // The lightness rises evenly, so that it reads in grey too.
        const RISING: [[f32; 3]; 5] = [
            [45.0, 10.0, 80.0],
            [55.0, 85.0, 145.0],
            [35.0, 145.0, 140.0],
            [100.0, 200.0, 95.0],
            [250.0, 235.0, 50.0],
        ];
        const NO_DATA: Colour = [222; 3];
        let (stops, fraction) = match self {
            _ if value.is_nan() => return NO_DATA,
            Self::Labels => {
                // A multiplicative hash gives neighbouring labels unlike colours, none of them near black.
                return [0, 8, 16].map(|shift| {
                    70 + (((value as u32 + 1).wrapping_mul(0x9e37_79b9) >> (shift + 7)) % 180) as u8
                });
            }
            Self::Seismic(clip) | Self::Density(clip) => (SIGNED, 0.5 + 0.5 * value / clip),
            Self::Range(low, high) => (RISING, (value - low) / (high - low).max(f32::MIN_POSITIVE)),
        };
        let place = 4.0 * fraction.clamp(0.0, 1.0);
        let stop = (place as usize).min(3);
        [0, 1, 2]
            .map(|c| (stops[stop][c] + (place - stop as f32) * (stops[stop + 1][c] - stops[stop][c])) as u8)
    }
}

/// Interpolates the value of a panel between its samples.
fn value_at(values: &Array2<f32>, colours: Colours, [x, y]: [f32; 2]) -> f32 {
    // Where traces are fewer than this, each should show as itself.
    const FEW_TRACES: usize = 130;
    let nearest = values[[x.round() as usize, y.round() as usize]];
    let column =
        |x: usize| values[[x, y as usize]] * (1.0 - y.fract()) + values[[x, y.ceil() as usize]] * y.fract();
    let between = match colours {
        Colours::Density(_) | Colours::Labels => nearest,
        Colours::Seismic(_) if values.nrows() < FEW_TRACES => column(x.round() as usize),
        _ => column(x as usize) * (1.0 - x.fract()) + column(x.ceil() as usize) * x.fract(),
    };
    if between.is_nan() { nearest } else { between }
}

fn draw_panel(
    canvas: &mut Canvas,
    panel: &Panel,
    colours: Colours,
    [left, top]: [usize; 2],
    [width, height]: [usize; 2],
) {
    // A graph has as many samples as pixels.
    let (across, down) = if panel.values.is_empty() { (width, height) } else { panel.values.dim() };
    let place = |pixel: usize, len: usize, pixels: usize| {
        ((pixel as f32 + 0.5) * len as f32 / pixels as f32 - 0.5).clamp(0.0, len as f32 - 1.0)
    };
    canvas.fill([left, top], [width, height], |x, y| {
        if panel.values.is_empty() {
            [255; 3]
        } else {
            colours.of(value_at(&panel.values, colours, [place(x, across, width), place(y, down, height)]))
        }
    });
    let pixel = |fraction: f64, len: usize, pixels: usize| {
        (fraction * (len - 1) as f64 + 0.5) / len as f64 * pixels as f64
    };
    for (fraction, value) in panel.scales[0].ticks(width / 64) {
        let x = left + pixel(fraction, across, width) as usize;
        if panel.values.is_empty() {
            canvas.rule([x, top], [1, height]);
        }
        canvas.mark([x, top + height], [1, 5]);
        canvas.text(&label(value), [x, top + height + 13], Center);
    }
    let mut widest = 0;
    for (fraction, value) in panel.scales[1].ticks(height / 48) {
        let y = top + pixel(fraction, down, height) as usize;
        if panel.values.is_empty() {
            canvas.rule([left, y], [width, 1]);
        }
        widest = label(value).len().max(widest);
        canvas.mark([left - 5, y], [5, 1]);
        canvas.text(&label(value), [left - 8, y], Right);
    }
    for Curve { points, colour, dashed } in &panel.curves {
        let fraction = |point: &[f64; 2], c: usize| {
            (point[c] - panel.scales[c].ends[0]) / (panel.scales[c].ends[1] - panel.scales[c].ends[0])
        };
        let pixels: Vec<[f64; 2]> = points
            .iter()
            .map(|point| [pixel(fraction(point, 0), across, width), pixel(fraction(point, 1), down, height)])
            .collect();
        canvas.line([left, top], [width, height], &pixels, *colour, *dashed);
    }
    canvas.text(&panel.title, [left + width / 2, top - 12], Center);
    canvas.text(&panel.scales[0].name, [left + width / 2, top + height + 30], Center);
    canvas.upright_text(&panel.scales[1].name, [left - 22 - 7 * widest.min(7), top + height / 2]);
}

/// Draws the colour bar of a row, if its colours stand for values.
fn draw_colour_bar(
    canvas: &mut Canvas,
    Row { panels, colours }: &Row,
    [left, top]: [usize; 2],
    height: usize,
) {
    let [high, low] = match *colours {
        _ if panels.iter().all(|panel| panel.values.is_empty()) => return,
        Colours::Seismic(clip) => [clip, -clip],
        Colours::Density(max) => [max, 0.0],
        Colours::Range(low, high) => [high, low],
        Colours::Labels => return,
    };
    // The ends are halved first, so that their difference cannot overflow.
    canvas.fill([left, top], [16, height], |_, y| {
        colours.of(high + (low / 2.0 - high / 2.0) * (2.0 * y as f32 / height as f32))
    });
    for (fraction, value) in ticks([high.into(), low.into()], 6) {
        let y = top + (fraction * height as f64) as usize;
        canvas.mark([left + 16, y], [5, 1]);
        canvas.text(&label(value), [left + 25, y], Left);
    }
}

/// Returns a figure as PNG.
pub fn draw(title: &str, rows: &[Row]) -> Vec<u8> {
    let columns = rows.iter().map(|row| row.panels.len()).max().unwrap_or(1);
    // A panel has fewer pixels the more panels there are.
    let [width, height] = match (columns, rows.len()) {
        (2.., 3..) => [340, 260],
        (2.., _) => [340, 340],
        (_, 3..) => [900, 280],
        (_, 2) => [900, 320],
        _ => [900, 600],
    };
    let row_height = ABOVE + height + BELOW;
    let mut canvas = Canvas::new(columns * (LEFT + width) + COLOUR_BAR, HEADING + rows.len() * row_height);
    canvas.heading(title);
    for (n, row) in rows.iter().enumerate() {
        let top = HEADING + ABOVE + n * row_height;
        for (column, panel) in row.panels.iter().enumerate() {
            let left = LEFT + column * (LEFT + width);
            draw_panel(&mut canvas, panel, row.colours, [left, top], [width, height]);
        }
        draw_colour_bar(&mut canvas, row, [columns * (LEFT + width) + 22, top], height);
    }
    canvas.png()
}
