//! The values of flags that are lists of numbers, sizes or header bytes.

use crate::SampleFormat;

#[derive(Clone)]
pub struct NumberList(pub Vec<usize>);

/// The start and the end along each axis, where they are given.
#[derive(Clone)]
pub struct RegionBounds(pub Vec<[Option<usize>; 2]>);

pub fn factors(text: &str) -> Result<[usize; 2], String> {
    match (text.trim().parse(), numbers(text)) {
        (Ok(both), _) => Ok([both; 2]),
        (_, Ok(NumberList(each))) if each.len() == 2 => Ok([each[0], each[1]]),
        _ => Err("expected one whole number, or one for each of the first two axes, as in 1,2".into()),
    }
}

pub fn numbers(text: &str) -> Result<NumberList, String> {
    let numbers =
        text.split([',', 'x', 'X', '×']).map(|number| number.trim().parse()).collect::<Result<Vec<_>, _>>();
    numbers
        .ok()
        .filter(|numbers| (2..=8).contains(&numbers.len()))
        .map(NumberList)
        .ok_or("give 2 or more whole numbers with commas between".into())
}

pub fn spacing(text: &str) -> Result<[f64; 4], String> {
    let numbers = text.split(',').map(|number| number.trim().parse()).collect::<Result<Vec<f64>, _>>();
    numbers
        .ok()
        .and_then(|numbers| numbers.try_into().ok())
        .ok_or("give 4 numbers with commas between".into())
}

pub fn region(text: &str) -> Result<RegionBounds, String> {
    let end =
        |text: &str| if text.trim().is_empty() { Some(None) } else { text.trim().parse().ok().map(Some) };
    let axis = |text: &str| match text.split_once(':') {
        Some((start, stop)) => Some([end(start)?, end(stop)?]),
        None => end(text)?.map(|index: usize| [Some(index), Some(index.saturating_add(1))]),
    };
    text.split(',')
        .map(axis)
        .collect::<Option<_>>()
        .map(RegionBounds)
        .ok_or("give START:END, INDEX or : for each axis, as in 0:64,:,100:200".into())
}

/// Parses a number of bytes, as in `512M`. Every prefix is a power of 1024.
pub fn size(text: &str) -> Result<u64, String> {
    let text = text.trim().to_ascii_uppercase();
    let (number, unit) = text.split_at(text.find(|c: char| c.is_ascii_alphabetic()).unwrap_or(text.len()));
    let power = ["", "K", "M", "G", "T"]
        .iter()
        .position(|prefix| matches!(unit.strip_prefix(prefix), Some("" | "B" | "IB")));
    let bytes = number
        .trim()
        .parse::<f64>()
        .ok()
        .zip(power)
        .map(|(number, power)| number * 1024f64.powi(power as i32));
    bytes
        .filter(|&bytes| bytes >= 1.0)
        .map(|bytes| bytes.min(1e18) as u64)
        .ok_or("give a size above zero, as in 512M or 2G".into())
}

/// Where a line number starts in the trace header, and how it is stored if that is given.
#[derive(Clone, Copy)]
pub struct LineByte {
    pub byte: usize,
    pub format: Option<SampleFormat>,
}

pub fn line_byte(text: &str) -> Result<LineByte, String> {
    let help = "give a byte from 1, and perhaps a type: 189, 189:i16, 189:i32, 189:ieee or 189:ibm";
    let (byte, kind) = text.split_once(':').map_or((text, None), |(byte, kind)| (byte, Some(kind.trim())));
    // NumPy counts bytes where the sample formats count bits.
    let format = |kind: &str| match kind {
        "2" | "i2" => Ok(SampleFormat::I16),
        "u2" => Ok(SampleFormat::U16),
        "4" | "i4" => Ok(SampleFormat::I32),
        "f4" | "float" => Ok(SampleFormat::F32),
        _ => kind.parse().map_err(|_| help),
    };
    Ok(LineByte { byte: byte.trim().parse().map_err(|_| help)?, format: kind.map(format).transpose()? })
}

pub fn percentile(text: &str) -> Result<f64, String> {
    let number = text.trim().trim_end_matches('%').parse().ok();
    number.filter(|number| (1.0..=100.0).contains(number)).ok_or("give a percentile from 1 to 100".into())
}
