//! The FFT shaders against rustfft, and every shader through naga's back ends.

use super::boxes::BoxRecord;
use super::fft::{self, AxisFft, Route};
use super::*;
use crate::backend::tests::{gpu_runtime, noise};
use crate::fft::is_fast;
use std::mem::offset_of;

#[test]
fn fft_shaders_match_rustfft_at_every_fast_length() {
    let (session, mut planner) =
        (gpu_runtime().session().unwrap().unwrap(), rustfft::FftPlanner::<f64>::new());
    // Longer FFTs use the same radices in more passes; a few up to the longest stand for them.
    for len in (1..=4200).filter(|&n| is_fast(n)).chain([16_807, 120_000, 1 << 21]) {
        let cases = [(2, 3, false), (3, 1, true), (1, 1, false)];
        for (outer, inner, inverse) in &cases[if len > 20_000 { 2..3 } else { 0..2 }] {
            let input: Vec<Complex32> = bytemuck::cast_slice(&noise(2 * outer * len * inner)).to_vec();
            let [source, first, second] = [(); 3].map(|()| session.buffer_of(&input).unwrap());
            let (work, mut output) = ([first, second], input.clone());
            let route = Route { source: Some(&source), sink: None, work: &work, offset: 0, rows: &source };
            let axes = [AxisFft::new(*outer, len, *inner)];
            session
                .submit(Stage::default(), |commands| fft::record(commands, &axes, *inverse, route).map(drop))
                .unwrap();
            session.read(&work[0], &mut output).unwrap();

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
        let spirv = spv::write_vec(&module, &info, &spv::Options::default(), None).unwrap();
        let options = msl::Options { lang_version: (2, 1), ..Default::default() };
        let (metal, translation) = msl::write_string(&module, &info, &options, &Default::default()).unwrap();
        assert!(translation.entry_point_names.iter().all(Result::is_ok));
        let (mut direct, options, pipeline) =
            (String::new(), hlsl::Options::default(), hlsl::PipelineOptions::default());
        let reflection =
            hlsl::Writer::new(&mut direct, &options, &pipeline).write(&module, &info, None).unwrap();
        assert!(reflection.entry_point_names.iter().all(Result::is_ok));

        if let Some(folder) = std::env::var_os("WAVEPACKETS_SHADER_DIR") {
            let name: String = format!("{shader:?}").chars().filter(char::is_ascii_alphanumeric).collect();
            let spirv = bytemuck::cast_slice(&spirv).to_vec();
            for (kind, bytes) in [
                ("wgsl", shader.source().into()),
                ("spv", spirv),
                ("metal", metal.into()),
                ("hlsl", direct.into()),
            ] {
                std::fs::write(std::path::Path::new(&folder).join(format!("{name}.{kind}")), bytes).unwrap();
            }
        }
    }
}

#[test]
fn records_have_the_layout_of_their_shader_structs() {
    use crate::tiling::Window;
    let module = parse(Shader::Windowing);
    let layout = |name: &str| match &module
        .types
        .iter()
        .find(|t| t.1.name.as_deref() == Some(name))
        .unwrap()
        .1
        .inner
    {
        naga::TypeInner::Struct { members, span } => (
            members.iter().map(|m| (m.name.clone().unwrap(), m.offset as usize)).collect::<Vec<_>>(),
            *span as usize,
        ),
        _ => panic!("{name} is no struct"),
    };
    macro_rules! fields {
        ($record:ty: $($field:ident)*) => {
            (vec![$((stringify!($field).to_string(), offset_of!($record, $field))),*], size_of::<$record>())
        };
    }
    assert_eq!(
        layout("Window"),
        fields!(Window: start gain step dip turn inner outer ring sector equator face)
    );
    assert_eq!(
        layout("FourierBox"),
        fields!(BoxRecord: window placement to_radial first_value to_dip first_row to_azimuth first_live_row dims live_rows probe_turns)
    );
}
