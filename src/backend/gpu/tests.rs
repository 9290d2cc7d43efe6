//! These tests compare the FFT shaders with rustfft, and check every shader and its structs with naga.

use super::box_fft::{BoxFfts, LookupTable};
use super::device::session::MAX_OPERATIONS;
use super::fft::{self, AxisFft, BufferRoute};
use super::tiles::TILE;
use super::*;
use crate::array::noise;
use crate::backend::tests::gpu_runtime;
use crate::fft::is_fast;
use std::collections::{HashMap, HashSet};
use std::mem::offset_of;

#[test]
fn fft_shaders_match_rustfft_at_every_fast_length() {
    let session = gpu_runtime().session().unwrap().unwrap();
    let mut planner = rustfft::FftPlanner::<f64>::new();
    // Longer FFTs use the same radices in more passes; a few up to the longest stand for them.
    for len in (1..=4200).filter(|&n| is_fast(n)).chain([16_807, 120_000, 1 << 21]) {
        let cases = [(2, 3, false), (3, 1, true), (1, 1, false)];
        for (outer, inner, inverse) in &cases[if len > 20_000 { 2..3 } else { 0..2 }] {
            let input: Vec<Complex32> = bytemuck::cast_slice(&noise(2 * outer * len * inner)).to_vec();
            let [source, first, second] = [(); 3].map(|()| session.buffer_of(&input).unwrap());
            let work = [first, second];
            let mut output = input.clone();
            let route = BufferRoute::new(Some(&source), None, &work);
            // The inverses take the last scheme, in which most lengths leave stages idle.
            let scheme = SCHEMES[if *inverse { SCHEMES.len() - 1 } else { 0 }];
            let axes = [AxisFft { scheme, ..AxisFft::new(*outer, len, *inner) }];
            session
                .submit(Stage::default(), |commands| fft::record(commands, &axes, *inverse, route).map(drop))
                .unwrap();
            session.read(&work[0], &mut output).unwrap();
            session.release();

            let reference =
                if *inverse { planner.plan_fft_inverse(len) } else { planner.plan_fft_forward(len) };
            for start in (0..*outer).flat_map(|o| (0..*inner).map(move |i| o * len * inner + i)) {
                let line = |values: &[Complex32]| -> Vec<_> {
                    let widen = |v: &Complex32| num_complex::Complex64::new(v.re.into(), v.im.into());
                    values[start..].iter().step_by(*inner).take(len).map(widen).collect()
                };
                let mut expected = line(&input);
                reference.process(&mut expected);
                let error: f64 = line(&output).iter().zip(&expected).map(|(a, b)| (a - b).norm_sqr()).sum();
                assert!(error.sqrt() < 3e-6 * len as f64, "length {len}: {}", error.sqrt() / len as f64);
            }
        }
    }
}

fn parse(shader: Shader) -> naga::Module {
    let source = shader.source();
    naga::front::wgsl::parse_str(&source)
        .unwrap_or_else(|e| panic!("{shader:?}: {}", e.emit_to_string(&source)))
}

/// With `WAVEPACKETS_SHADER_DIR` set, the translations are kept there for other compilers.
#[test]
fn every_shader_translates_to_spirv_msl_and_hlsl() {
    use naga::back::{hlsl, msl, spv};
    for shader in Shader::all() {
        let module = parse(shader);
        let mut validator =
            naga::valid::Validator::new(naga::valid::ValidationFlags::all(), Default::default());
        let info = validator.validate(&module).unwrap_or_else(|e| panic!("{shader:?}: {e:?}"));
        // As the pipelines ask. Zeroing a large array takes some compilers many seconds.
        let zero_initialize_workgroup_memory = spv::ZeroInitializeWorkgroupMemoryMode::None;
        let options = spv::Options { zero_initialize_workgroup_memory, ..Default::default() };
        let spirv = spv::write_vec(&module, &info, &options, None).unwrap();
        let options = msl::Options { lang_version: (2, 1), ..Default::default() };
        let (metal, translation) = msl::write_string(&module, &info, &options, &Default::default()).unwrap();
        assert!(translation.entry_point_names.iter().all(Result::is_ok));
        let mut direct3d = String::new();
        let options = hlsl::Options { zero_initialize_workgroup_memory: false, ..Default::default() };
        let pipeline = hlsl::PipelineOptions::default();
        let reflection =
            hlsl::Writer::new(&mut direct3d, &options, &pipeline).write(&module, &info, None).unwrap();
        assert!(reflection.entry_point_names.iter().all(Result::is_ok));

        if let Some(folder) = std::env::var_os("WAVEPACKETS_SHADER_DIR") {
            let name: String = format!("{shader:?}").chars().filter(char::is_ascii_alphanumeric).collect();
            let spirv = bytemuck::cast_slice(&spirv).to_vec();
            for (kind, bytes) in [
                ("wgsl", shader.source().into()),
                ("spv", spirv),
                ("metal", metal.into()),
                ("hlsl", direct3d.into()),
            ] {
                std::fs::write(std::path::Path::new(&folder).join(format!("{name}.{kind}")), bytes).unwrap();
            }
        }
    }
}

/// The name and the offset of each field of a struct, and the struct's size.
type StructLayout<'a> = (Vec<(&'a str, usize)>, usize);

/// Returns the layout of each record, under the name of its struct in the shaders.
fn record_layouts() -> HashMap<&'static str, StructLayout<'static>> {
    use super::records::{BoxRecord as FourierBox, *};
    use crate::tiling::Window;
    macro_rules! layouts {
        ($($record:ident: $($field:ident)*;)*) => {
            HashMap::from([$((
                stringify!($record),
                (vec![$((stringify!($field), offset_of!($record, $field))),*], size_of::<$record>()),
            )),*])
        };
    }
    layouts! {
        PreprocessingParams: shape first_trace first_stored trace_count slot_period;
        HalfSpectrumParams: trace_count first_trace plane_len plane_count positive_entry negative_entry
            is_negative slot_period;
        SurvivorParams: len gain first_listed_bin;
        PlacingParams: count;
        LineLayout: line_pitch pitch first count;
        FftJob: len inner line_count lines_per_group radices offset first_range key_pitch key_divisor;
        PlaneTask: column_radices row_radices row_steps live_rows first_value first_row plane_count share share_count;
        LineFftParams: flip task_count first_plane source sink job;
        BoxFftParams: flip task_count first_task;
        LongFftParams: source sink len radix_product inner butterfly_count flip offset;
        ChirpParams: source sink len first_factor inner point_count flips;
        Window: start gain step dip turn inner outer ring sector equator face;
        FourierBox: window placement to_radial first_value to_dip first_row to_azimuth live_rows_end dims
            number probe_turns walk;
        GatherParams: corner first_task limit task_count polynomial;
        ScatterParams: size first_plane first_tile tile_count polynomial;
        UpdateParams: terms len;
        DotParams: len stride;
        TallyParams: first_task task_count probe_pieces probe_steps;
        SelectParams: box_count kept_count;
        ShrinkParams: first_task task_count terms rule;
        LocalPowerParams: first_task task_count neighbour_weight;
        PatchBatch: shape first_patch stored patch_count sides first_sample first sample_count latest stride
            counts gain;
        OverlapParams: patches buffer_start;
        PatchFloorsParams: sides patch_count neighbour_weight;
        PatchShrinkParams: sides patch_count neighbour_weight relative floor softness is_coarse noise;
        WeighingParams: shape gates_per_trace first_sample sample_count first_task task_count spike bad_trace
            noisy_trace noisy_gate roughness faint is_limited sampling_step;
        SolverParams: slice mode midpoint_tiles offset_tiles damping floor spread first_sum waves;
        SurveyWindow: first_row input_count target_count first_slice slice_count first_datum first_result;
        TraceState: solution fit direction image applied weight last_energy;
    }
}

#[test]
fn records_have_the_layout_of_their_shader_structs() {
    let records = record_layouts();
    let mut unchecked: HashSet<&str> = records.keys().copied().collect();
    for shader in Shader::all() {
        let module = parse(shader);
        // A uniform must have a record, and so must each struct within it.
        let globals = module.global_variables.iter().map(|(_, global)| global);
        let mut required: HashSet<_> = globals
            .filter(|global| global.space == naga::AddressSpace::Uniform)
            .map(|global| global.ty)
            .collect();
        for &uniform in &required {
            let size = module.types[uniform].inner.size(module.to_ctx());
            assert!(u64::from(size) <= device::parameters::MAX_BYTES, "{shader:?} has too many parameters");
        }
        // naga lists a struct after the types of its members.
        for (handle, ty) in module.types.iter().collect::<Vec<_>>().into_iter().rev() {
            let naga::TypeInner::Struct { members, span } = &ty.inner else { continue };
            let name = ty.name.as_deref().unwrap();
            if required.contains(&handle) {
                assert!(records.contains_key(name), "{shader:?}: the uniform struct {name} has no record");
                required.extend(members.iter().map(|member| member.ty));
            }
            if let Some(record) = records.get(name) {
                let fields = members.iter().map(|m| (m.name.as_deref().unwrap(), m.offset as usize));
                assert_eq!(record, &(fields.collect(), *span as usize), "{shader:?}: {name}");
                unchecked.remove(name);
            }
        }
    }
    assert!(unchecked.is_empty(), "no shader has the structs {unchecked:?}");
}

fn large_layout() -> Layout {
    let tiling = crate::tiling::Tiling::new([256; 3], &Default::default());
    Layout::new(tiling, crate::usfft::Kernel::for_tolerance(1e-3).unwrap())
}

#[test]
fn the_adjoint_weights_a_point_about_twice() {
    let layout = large_layout();
    let mut counts = Vec::new();
    for b in &layout.boxes {
        // A prime stride samples the rows evenly.
        for (n, row) in b.rows.iter().enumerate().step_by(37) {
            for azimuth in row.start..row.end {
                let first = b
                    .placement
                    .at([n / b.dims[1], n % b.dims[1], azimuth as usize])
                    .map(|p| (p >> 32) as usize);
                let tiles =
                    |c: usize| (first[c] + layout.grid[c].width - 1) / TILE[c] - first[c] / TILE[c] + 1;
                counts.push(tiles(0) * tiles(1) * tiles(2));
            }
        }
    }
    let mean = counts.iter().sum::<usize>() as f64 / counts.len() as f64;
    println!("a point is weighted {mean:.2} times");
    assert!(mean < 2.0);
}

#[test]
fn the_order_of_axes_saves_bytes() {
    let layout = large_layout();
    let scheme = box_fft::scheme_of(&layout.boxes, SCHEMES[0]);
    let no_planes = box_fft::plane_scheme_of(&layout.boxes, scheme, 0);
    let plan = |fixed| BoxFfts::new(&layout.boxes, scheme, no_planes, fixed, &mut LookupTable::default());
    let [chosen, fixed] = [false, true].map(plan);
    assert!(chosen.passes.len() == 3 && fixed.bytes(true) == 3 * 16 * layout.len() as u64);
    println!("the box FFTs move {} bytes, and {} in storage order", chosen.bytes(true), fixed.bytes(true));
    assert!(chosen.bytes(true) < fixed.bytes(true) * 9 / 10);
}

#[test]
fn long_work_is_cut_into_short_submissions() {
    let session = gpu_runtime().session().unwrap().unwrap();
    let parts = std::cell::RefCell::new(Vec::new());
    let record = |commands: &mut session::Commands<'_>| {
        commands.in_parts(10..110, 5 * MAX_OPERATIONS, |_, tasks| {
            parts.borrow_mut().push(tasks);
            Ok(())
        })
    };
    assert_eq!(session.submit(Stage::default(), record).unwrap().number, 5);
    assert_eq!(parts.into_inner(), [10..30, 30..50, 50..70, 70..90, 90..110]);
}

#[test]
fn planes_that_workgroups_share_are_transformed_as_on_the_cpu() {
    use crate::array::{Comparison, flat, noise, to_cube};
    use crate::backend::BackendEngine;
    use crate::jobs::gpu_tests::device;
    use crate::runtime::faults::Fault;
    use crate::{Backend, Plan, Runtime, Sampling};
    let mut shares = std::collections::BTreeSet::new();
    for (shape, sampling) in [
        ([60, 66, 24], Sampling::Rotated),
        ([126, 120, 64], Sampling::Grid),
        ([150, 140, 12], Sampling::Grid),
    ] {
        let plan = |runtime| {
            Plan::builder(shape).sampling(sampling).angular_resolution(0.25).runtime(runtime).build()
        };
        let [cpu, gpu] = [Runtime::new().backend(Backend::Cpu), Runtime::on_gpu(device(Fault::None))]
            .map(|runtime| plan(runtime).unwrap());
        let cube = to_cube(shape, noise(shape.iter().product()), 1.0);
        let [expected, found] = [&cpu, &gpu].map(|plan| plan.forward(cube.view()).unwrap());
        let floats =
            |values: &crate::Coefficients| bytemuck::cast_slice::<_, f32>(values.as_slice()).to_vec();
        assert!(Comparison::of(&floats(&expected), &floats(&found)).snr() > 100.0);
        let [expected, found] =
            [(&cpu, expected), (&gpu, found)].map(|(plan, values)| plan.adjoint(&values).unwrap());
        assert!(Comparison::of(flat(&expected), flat(&found)).snr() > 100.0);
        let note = |engine: &BackendEngine| {
            let BackendEngine::Gpu(engine) = engine else { panic!("a GPU was asked for") };
            let uses = |forward: bool| {
                let fused = engine.tables.iter().filter(move |tables| tables.ffts.is_fused(forward));
                fused.flat_map(|tables| &tables.ffts.planes).map(move |task| (forward, task.share_count))
            };
            Ok(uses(false).chain(uses(true)).collect::<Vec<_>>())
        };
        shares.extend(gpu.engine.run(note).unwrap());
    }
    assert!(shares.contains(&(false, 2)) && shares.contains(&(true, 3)), "{shares:?}");
}
