//! The kinds of file, by extension.

use std::path::Path;

/// The format of a file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum FileKind {
    Segy,
    Su,
    Npy,
    Raw,
    Wpk,
}

impl FileKind {
    pub fn of(path: &Path) -> Option<Self> {
        match path.extension()?.to_str()?.to_ascii_lowercase().as_str() {
            "sgy" | "segy" | "seg" => Some(Self::Segy),
            "su" => Some(Self::Su),
            "npy" => Some(Self::Npy),
            "raw" | "bin" | "dat" | "f32" => Some(Self::Raw),
            "wpk" => Some(Self::Wpk),
            _ => None,
        }
    }

    pub fn has_headers(self) -> bool {
        matches!(self, Self::Segy | Self::Su)
    }
}
