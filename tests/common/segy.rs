//! Builds SEG-Y files byte by byte from the standard, without the library's help.

use wavepackets::ndarray::Array3;

/// A header field: its first byte from 1, its length, and its value.
pub type Field = (usize, usize, i64);

#[derive(Clone)]
pub struct Segy {
    pub little: bool,
    pub format: i64,
    pub text: Vec<u8>,
    /// Set after the usual fields.
    pub binary: Vec<Field>,
    pub extended: Vec<u8>,
    pub header_len: usize,
    pub traces: Vec<(Vec<Field>, Vec<f32>)>,
    pub trailer: Vec<u8>,
}

pub fn field(header: &[u8], byte: usize, len: usize) -> i64 {
    header[byte - 1..][..len]
        .iter()
        .fold(if header[byte - 1] > 127 { -1 } else { 0 }, |sum, &byte| sum << 8 | i64::from(byte))
}

/// The records of a big-endian file of 4-byte samples.
pub fn records(file: &[u8]) -> Vec<&[u8]> {
    file[3600..].chunks(240 + 4 * field(file, 3221, 2) as usize).collect()
}

impl Segy {
    /// The traces of `cube` at `cells`, with the fields that `fields` gives each.
    pub fn of(
        cube: &Array3<f32>,
        cells: impl IntoIterator<Item = (usize, usize)>,
        fields: impl Fn(i64, i64) -> Vec<Field>,
    ) -> Self {
        let trace = |(x, y): (usize, usize)| {
            (fields(x as i64, y as i64), (0..cube.dim().2).map(|t| cube[[x, y, t]]).collect())
        };
        let text = format!("{:3200}", "C 1 A TEST SURVEY").into();
        Self {
            little: false,
            format: 5,
            text,
            binary: vec![],
            extended: vec![],
            header_len: 240,
            traces: cells.into_iter().map(trace).collect(),
            trailer: vec![],
        }
    }

    /// Inline-sorted, with line numbers and rotated coordinates.
    pub fn survey(cube: &Array3<f32>, present: impl Fn(usize, usize) -> bool) -> Self {
        let cells = wavepackets::ndarray::indices((cube.dim().0, cube.dim().1))
            .into_iter()
            .filter(|&(x, y)| present(x, y));
        Self::of(cube, cells, Self::position)
    }

    pub fn position(x: i64, y: i64) -> Vec<Field> {
        vec![
            (189, 4, 100 + x),
            (193, 4, 2000 + 2 * y),
            (29, 2, 1),
            (71, 2, -10),
            (181, 4, 6_000_000 + 200 * x - 150 * y),
            (185, 4, 60_000_000 + 150 * x + 200 * y),
        ]
    }

    fn number(&self, value: i64, len: usize) -> Vec<u8> {
        let bytes = value.to_le_bytes().into_iter().take(len);
        if self.little { bytes.collect() } else { bytes.rev().collect() }
    }

    fn header(&self, len: usize, fields: &[&[Field]]) -> Vec<u8> {
        let mut header = vec![0; len];
        for (byte, len, value) in fields.concat() {
            header[byte - 1..][..len].copy_from_slice(&self.number(value, len));
        }
        header
    }

    fn sample(&self, value: f32) -> Vec<u8> {
        match self.format {
            // Unnormalised: the exponent 16⁶ makes the fraction a whole number.
            1 => self.number(i64::from(value < 0.0) << 31 | 70 << 24 | value.abs() as i64, 4),
            5 => self.number(value.to_bits().into(), 4),
            6 => self.number(f64::from(value).to_bits() as i64, 8),
            8 | 16 => self.number(value as i64, 1),
            3 | 11 => self.number(value as i64, 2),
            7 | 15 => self.number(value as i64, 3),
            2 | 10 => self.number(value as i64, 4),
            _ => self.number(value as i64, 8),
        }
    }

    /// The traces alone, which is an SU file.
    pub fn su(&self) -> Vec<u8> {
        let record = |(fields, samples): &(Vec<Field>, Vec<f32>)| {
            let header =
                self.header(self.header_len, &[&[(115, 2, samples.len() as i64), (117, 2, 2000)], fields]);
            header
                .into_iter()
                .chain(samples.iter().flat_map(|&sample| self.sample(sample)))
                .collect::<Vec<u8>>()
        };
        self.traces.iter().flat_map(record).collect()
    }

    pub fn bytes(&self) -> Vec<u8> {
        let usual = [
            (3217, 2, 2000),
            (3221, 2, self.traces.first().map_or(1, |trace| trace.1.len()) as i64),
            (3225, 2, self.format),
        ];
        [
            &self.text,
            &self.header(3600, &[&usual, &self.binary])[3200..],
            &self.extended,
            &self.su(),
            &self.trailer,
        ]
        .concat()
    }
}

pub fn npy(kind: &str, fortran: bool, shape: &str, data: &[u8]) -> Vec<u8> {
    let text = format!(
        "{{'descr': '{kind}', 'fortran_order': {}, 'shape': ({shape}), }}\n",
        if fortran { "True" } else { "False" }
    );
    [b"\x93NUMPY\x01\x00", &(text.len() as u16).to_le_bytes()[..], text.as_bytes(), data].concat()
}
