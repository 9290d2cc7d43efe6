//! Compression of files.

use crate::array::Region;
use crate::codec::Weakness;
use crate::codec::planning::job::Written;
use crate::formats::Source;
use crate::formats::output_file::OutputFile;
use crate::{CompressionJob, Compressor, Output, Remedy, Report, Result, Target, Volume, Warning};

/// It is worth a warning if this fraction of the samples is far below the SNR of the whole.
const REAL_PART: f64 = 0.1;

impl Compressor {
    /// Compresses `volume`, with its headers, to a .wpk file.
    pub fn encode_file(&self, volume: &Volume, output: &Output) -> Result<Report> {
        output.kind(&[volume], true)?;
        let pass = self.first_pass(volume)?;
        let samples = volume.info()?.traces as f64 * volume.shape()[2] as f64;
        // Only a size target tells the disk space in advance; no segment is much larger than its samples.
        let disk_space =
            if let Target::Bits(bits) = self.target { (bits.min(32.0) * samples / 8.0) as u64 } else { 0 };
        let file = output.start(disk_space, &self.runtime)?;
        let source = volume.staged_within(pass.reading_bytes, output.folder(), &self.runtime)?;
        let (job, kept) = pass.run(volume, &source)?;
        let report = job.run(&source, kept, &file)?;
        volume.warn_of(self.weak_data(&report, Some(volume))?);
        file.commit().map(|()| report)
    }

    pub(crate) fn weak_data(&self, report: &Report, volume: Option<&Volume>) -> Result<Option<Warning>> {
        weak_data(self.target, self.balance, report, volume)
    }

    /// Reads `volume`, cuts it into segments, and divides the target among them.
    pub fn plan(&self, volume: &Volume) -> Result<CompressionJob> {
        let (job, _) = self.first_pass(volume)?.run(volume, volume)?;
        self.runtime.monitor.report(1.0).map(|()| job)
    }
}

impl CompressionJob {
    /// [`CompressionJob::encode_segment`], with the samples read from `volume`.
    pub fn encode_segment_of(&self, k: usize, volume: &Volume) -> Result<Vec<u8>> {
        self.setup.check_source(volume)?;
        self.encode_for_assembly(k, Source::read(volume, &self.region(k)?)?, Some(volume))
    }

    /// Writes the .wpk file from the results of [`CompressionJob::encode_segment`], in order, and
    /// from the headers of `volume`.
    pub fn assemble(
        &self,
        volume: &Volume,
        segments: impl IntoIterator<Item = Result<Vec<u8>>>,
        output: &Output,
    ) -> Result<Report> {
        output.kind(&[volume], true)?;
        let file = output.start(0, &self.setup.runtime)?;
        let written = self.assemble_on(volume, segments, &file)?;
        self.commit(volume, file, &written)
    }

    /// [`CompressionJob::assemble`], to the very file that one machine writes.
    ///
    /// If the segments show that their shares were far off, it mends those, writes nothing, and
    /// returns `None`. The job has then changed: send it to the workers again. That happens three times at most.
    pub fn finish(
        &mut self,
        volume: &Volume,
        segments: impl IntoIterator<Item = Result<Vec<u8>>>,
        output: &Output,
    ) -> Result<Option<Report>> {
        output.kind(&[volume], true)?;
        let file = output.start(0, &self.setup.runtime)?;
        let written = self.assemble_on(volume, segments, &file)?;
        if self.revise(&written) {
            return Ok(None);
        }
        self.commit(volume, file, &written).map(Some)
    }

    fn commit(&self, volume: &Volume, file: OutputFile, written: &Written) -> Result<Report> {
        let report = self.complete(volume, written, &file)?;
        volume.warn_of(weak_data(
            self.setup.settings.target,
            self.setup.settings.balance,
            &report,
            Some(volume),
        )?);
        file.commit().map(|()| report)
    }
}

/// Returns a warning if a real part of the data is far below the SNR of the whole. Places are named as in `volume`.
fn weak_data(
    target: Target,
    balance: bool,
    report: &Report,
    volume: Option<&Volume>,
) -> Result<Option<Warning>> {
    let Weakness { fraction, extent, outlier } = report.weakness;
    // A bound on the error holds everywhere, and promises no SNR.
    let Some(extent) = extent.filter(|_| fraction >= REAL_PART && !matches!(target, Target::MaxError(_)))
    else {
        return Ok(None);
    };
    let name_of = |region: &Region| {
        volume.map_or_else(|| Ok(format!("samples {region:?}")), |volume| volume.name_of_region(region))
    };
    let mut cause = format!(
        "{:.0}% of the samples are weak and have less than {:.0} dB, where the whole has {:.0}, most of all in {}",
        100.0 * fraction,
        extent.snr,
        report.quality.snr(),
        name_of(&extent.region())?
    );
    if let (Some((cell, part)), Some(volume)) = (outlier, volume) {
        cause += &format!("; {} alone has {:.0}% of the energy", volume.name_of(cell)?, 100.0 * part);
    }
    Ok(Some(match target {
        Target::Keep(_) => Warning::new(cause, &[]),
        _ if balance => Warning::new(cause + "; to bound the error everywhere,", &[Remedy::MaxError]),
        _ => Warning::new(cause + "; to keep them,", &[Remedy::Balance, Remedy::MaxError]),
    }))
}
