//! The layer of wave packets: a sparse fit, with the tiling and the kernel that it was made for.

use crate::array::cells;
use crate::backend::{AnyEngine, Engine, with_engine};
use crate::codec::bytes::{Reader, Writer, validate};
use crate::codec::entropy::model::{BlockModel, Unquantised, smooth};
use crate::codec::entropy::range::{Coder, Decoder, Encoder};
use crate::fft::is_fast;
use crate::runtime::Monitor;
use crate::sparse::fit;
use crate::tiling::{FourierBox, Lattice, Partition, Sampling, Shell, Tiling, working_shape};
use crate::usfft::Kernel;
use crate::{Complex32, Error, Result, Runtime};
use fearless_simd::{Level, dispatch};

/// Codes one box: its real parts, then its imaginary parts in their context.
fn code_box(
    coder: &mut impl Coder,
    models: &mut [BlockModel; 2],
    dims: [usize; 3],
    source: Option<(&[Complex32], f32)>,
) -> [Vec<i32>; 2] {
    let len = dims.iter().product();
    let mut hints = [vec![0.0; len], vec![0.0; len]];
    let mut levels = [vec![0; len], vec![0; len]];
    for part in 0..2 {
        let values: Vec<f32> =
            source.iter().flat_map(|source| source.0).map(|value| [value.re, value.im][part]).collect();
        let source =
            source.map(|(_, step)| Unquantised { values: &values, inverse_step: 1.0 / step, lambda: 0.0 });
        dispatch!(Level::new(), simd => models[part].code(simd, coder, [dims; 2], [&hints[0], &hints[1]], source, &mut levels[part]));
        if part == 0 && !coder.has_failed() {
            hints = [(); 2].map(|()| levels[0].iter().map(|level| level.abs() as f32).collect());
            smooth(&mut hints[1], dims, &mut Vec::new());
        }
    }
    levels
}

/// Fits `count` packets to `cube`, and returns the bytes of their layer, or `None` if all are zero.
pub(crate) fn encode(
    engine: &AnyEngine,
    cube: &[f32],
    count: usize,
    rounds: usize,
    monitor: &Monitor,
) -> Result<Option<Vec<u8>>> {
    let (tiling, kernel, values) = with_engine!(engine, engine => {
            let fitted = fit(engine, &engine.upload(cube)?, count, rounds, monitor)?;
            Ok((fitted.engine.layout().tiling.clone(), engine.layout().kernel, fitted.values))
    })?;
    let magnitudes = values.iter().filter(|&&value| value != Complex32::ZERO).map(|value| value.norm());
    let (smallest, largest) = magnitudes
        .fold((f32::INFINITY, 0.0f32), |(smallest, largest), size| (smallest.min(size), largest.max(size)));
    // A step as large as the fit's threshold zeroes no coefficient, and adds far less error than the threshold did.
    let step = smallest.max(largest / 65536.0);

    let mut boxes = Vec::new();
    let mut encoder = Encoder::new();
    let mut remaining = &values[..];
    let mut models = [false; 2].map(BlockModel::new);
    for fourier_box in tiling.boxes {
        let coefficients;
        (coefficients, remaining) = remaining.split_at(fourier_box.len());
        if coefficients.iter().any(|&value| value != Complex32::ZERO) {
            code_box(&mut encoder, &mut models, fourier_box.dims(), Some((coefficients, step)));
            boxes.push(fourier_box);
        }
    }
    let mut writer = Writer::default();
    write_tiling(&mut writer, &tiling.partition, &boxes, &kernel);
    Ok((!boxes.is_empty()).then(|| writer.float(step).blob(&encoder.finish()).finish()))
}

fn write_tiling(writer: &mut Writer, partition: &Partition, boxes: &[FourierBox], kernel: &Kernel) {
    writer.number(kernel.width).float(kernel.oversampling);
    for &term in &kernel.polynomial[..=kernel.width] {
        writer.float(term);
    }
    writer.numbers(&partition.flat.map(usize::from));
    writer
        .float(partition.angular)
        .float(partition.radial)
        .float(partition.nyquist)
        .number(partition.shells.len());
    for shell in &partition.shells {
        writer.float(shell.inner).number(shell.sectors.len()).numbers(&shell.sectors);
    }
    writer.number(boxes.len());
    for FourierBox { id, lattice, .. } in boxes {
        writer.number(*id).numbers(&lattice.periods).numbers(&lattice.dims);
        for start in lattice.start {
            writer.signed(start);
        }
    }
}

/// Returns the limit on the coefficients in one box of a cube of `shape`. No plan comes near it.
fn max_box_len(shape: [usize; 3]) -> u64 {
    // A rotated grid reaches beyond the cube, which counts for much along a short axis.
    const MARGIN: usize = 16;
    4 * cells(shape.map(|side| side + MARGIN)) + (1 << 20)
}

fn read_kernel(reader: &mut Reader<'_>) -> Result<Kernel> {
    let mut kernel = Kernel {
        width: reader.number(4..=Kernel::MAX_WIDTH)?,
        oversampling: reader.float(1.1..=2.0)?,
        polynomial: Default::default(),
    };
    for term in &mut kernel.polynomial[..=kernel.width] {
        *term = reader.float(-16.0..=16.0)?;
    }
    Ok(kernel)
}

fn read_tiling(reader: &mut Reader<'_>, shape: [usize; 3]) -> Result<Tiling> {
    let flat = reader.numbers(0..=1)?.map(|flag| flag == 1);
    validate(
        (0..3).all(|c| if flat[c] { shape[c] <= [16, 16, 1][c] } else { shape[c] > 1 }),
        "an axis cannot be flat",
    )?;
    let angular = reader.float(0.01..=0.5)?;
    let radial = reader.float(0.01..=0.25)?;
    let nyquist = reader.float(0.001..=0.25)?;
    let mut shells = Vec::<Shell>::new();
    let mut sectors_left = 1 << 18;
    for _ in 0..reader.number(0..=Partition::MAX_SCALES)? {
        let inner = reader.float(shells.last().map_or(1e-6, |last| 1.05 * last.inner)..=0.5)?;
        let mut sectors = Vec::new();
        for _ in 0..reader.number(1..=1024)? {
            let count = reader.number(1..=sectors_left)?;
            sectors_left -= count;
            sectors.push(count);
        }
        shells.push(Shell { inner, sectors });
    }
    let partition = Partition { shape, flat, shells, angular, radial, nyquist };
    let wedges = partition.wedges();
    let mut boxes = Vec::new();
    let mut points_left = 128 * cells(shape) + (1 << 20);
    for _ in 0..reader.number(1..=wedges.len())? {
        let id = reader.number(0..=wedges.len() - 1)?;
        let periods = reader.numbers(1..=1 << 22)?;
        let dims = reader.numbers(1..=1 << 22)?;
        let start = [reader.signed(1 << 23)?, reader.signed(1 << 23)?, reader.signed(1 << 23)?];
        let valid = |a: usize| match partition.flat_axes(wedges[id].axes())[a] {
            Some(c) => (periods[a], dims[a], start[a]) == (shape[c], shape[c], -(shape[c] as i64 / 2)),
            None => {
                is_fast(dims[a])
                    && start[a].abs().max((start[a] + dims[a] as i64).abs()) <= 2 * periods[a] as i64 + 2
            }
        };
        validate(
            (0..3).all(valid) && cells(dims) <= points_left.min(max_box_len(shape)),
            "a box has no valid grid",
        )?;
        points_left -= cells(dims);
        boxes.push(FourierBox {
            id,
            wedge: wedges[id].clone(),
            sampling: Sampling::Rotated,
            lattice: Lattice { periods, start, dims },
        });
    }
    Ok(Tiling { partition, boxes })
}

/// Returns the budget that decoding needs: `estimate`, or more if an engine asks for it, as it does for a thin cube.
fn min_budget(tiling: Tiling, kernel: Kernel, estimate: u64, runtime: &Runtime) -> u64 {
    // The estimate holds for anything larger, and laying that out would itself take memory.
    const SMALL: u64 = 256 << 20;
    if estimate > SMALL {
        return estimate;
    }
    let runtime = runtime.clone().memory(estimate);
    match runtime.layout(tiling, kernel).and_then(|layout| runtime.engine(layout)) {
        Err(Error::OverBudget { needed, .. }) => needed,
        _ => estimate,
    }
}

/// Reads a layer, and sums its packets into a cube of `shape`.
pub(crate) fn decode(reader: &mut Reader<'_>, shape: [usize; 3], runtime: &Runtime) -> Result<Vec<f32>> {
    let kernel = read_kernel(reader)?;
    let tiling = read_tiling(reader, working_shape(shape))?;
    let step = reader.float(0.0..=1e12)?;
    let mut decoder = Decoder::new(reader.blob()?)?;
    // These bytes hold the coefficients, the oversampled grid, and the decoded segments that wait to be written.
    let needed = 8 * tiling.len() as u64 + 50 * cells(shape);
    if needed > runtime.budget() {
        return Err(Error::OverBudget {
            needed: min_budget(tiling, kernel, needed, runtime),
            budget: runtime.budget(),
        });
    }
    let mut values = Vec::with_capacity(tiling.len());
    let mut models = [false; 2].map(BlockModel::new);
    for fourier_box in &tiling.boxes {
        let [re, im] = code_box(&mut decoder, &mut models, fourier_box.dims(), None);
        decoder.check()?;
        values.extend(re.into_iter().zip(im).map(|(re, im)| Complex32::new(re as f32, im as f32) * step));
    }
    let engine = runtime.engine(runtime.layout(tiling, kernel)?)?;
    with_engine!(&engine, engine => engine.read_cube(&engine.adjoint(&values, &Monitor::default())?))
}

#[test]
fn no_plan_has_a_box_that_a_reader_refuses() {
    let sides = [1, 2, 5, 9, 17, 60, 300];
    let shapes = ndarray::indices([sides.len(); 3]).into_iter().map(|(x, y, t)| [x, y, t].map(|n| sides[n]));
    // Long, thin cubes have the largest boxes for their size, and take seconds to tile.
    for shape in shapes.filter(|&shape| cells(shape) >= 1 << 16).chain([[9, 1 << 18, 2], [5, 17, 4000]]) {
        let tiling = Tiling::new(working_shape(shape), &Default::default());
        assert!(tiling.boxes.iter().all(|b| b.len() as u64 <= max_box_len(shape) * 3 / 4), "{shape:?}");
    }
}
