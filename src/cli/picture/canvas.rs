//! Pixels, text and PNG.

use embedded_graphics::mono_font::iso_8859_1::{FONT_7X13, FONT_9X15_BOLD};
use embedded_graphics::mono_font::{MonoFont, MonoTextStyle};
use embedded_graphics::pixelcolor::BinaryColor;
use embedded_graphics::prelude::*;
use embedded_graphics::text::{Alignment, Baseline, Text, TextStyleBuilder};

pub type Colour = [u8; 3];
const INK: Colour = [30; 3];

pub struct Canvas {
    width: usize,
    pixels: Vec<Colour>,
}

/// Collects the pixels of a text.
struct TextPixels(Vec<Point>);

impl OriginDimensions for TextPixels {
    fn size(&self) -> Size {
        Size::new(1 << 14, 1 << 14)
    }
}

impl DrawTarget for TextPixels {
    type Color = BinaryColor;
    type Error = std::convert::Infallible;

    fn draw_iter<I: IntoIterator<Item = Pixel<BinaryColor>>>(
        &mut self,
        pixels: I,
    ) -> Result<(), Self::Error> {
        self.0.extend(pixels.into_iter().map(|pixel| pixel.0));
        Ok(())
    }
}

impl Canvas {
    pub fn new(width: usize, height: usize) -> Self {
        Self { width, pixels: vec![[255; 3]; width * height] }
    }

    fn set(&mut self, x: usize, y: usize, colour: Colour) {
        if x < self.width && y < self.pixels.len() / self.width {
            self.pixels[y * self.width + x] = colour;
        }
    }

    fn paint(
        &mut self,
        [left, top]: [usize; 2],
        [width, height]: [usize; 2],
        colour: impl Fn(usize, usize) -> Colour,
    ) {
        for y in 0..height {
            for x in 0..width {
                self.set(left + x, top + y, colour(x, y));
            }
        }
    }

    /// Fills a rectangle with ink.
    pub fn mark(&mut self, corner: [usize; 2], size: [usize; 2]) {
        self.paint(corner, size, |_, _| INK);
    }

    /// Draws a faint line of a graph's grid.
    pub fn rule(&mut self, corner: [usize; 2], size: [usize; 2]) {
        self.paint(corner, size, |_, _| [225; 3]);
    }

    /// Joins `points`, which are pixels from `corner`, as far as they lie within `size`.
    pub fn line(
        &mut self,
        corner: [usize; 2],
        size: [usize; 2],
        points: &[[f64; 2]],
        colour: Colour,
        dashed: bool,
    ) {
        const DASH: usize = 6;
        // A line that leaves the panel by far is drawn more coarsely.
        const MAX_STEPS: f64 = 1e5;
        let mut drawn = 0;
        for pair in points.windows(2).filter(|pair| pair.as_flattened().iter().all(|x| x.is_finite())) {
            let from = pair[0];
            let to = pair[1];
            let steps = (to[0] - from[0]).hypot(to[1] - from[1]).ceil().clamp(1.0, MAX_STEPS);
            for step in 0..=steps as usize {
                let at = [0, 1].map(|c| from[c] + (to[c] - from[c]) * step as f64 / steps);
                drawn += 1;
                if (0..2).all(|c| (0.0..size[c] as f64 - 1.0).contains(&at[c]))
                    && !(dashed && drawn / DASH % 2 == 1)
                {
                    self.paint([0, 1].map(|c| corner[c] + at[c] as usize), [2, 2], |_, _| colour);
                }
            }
        }
    }

    /// Draws a framed rectangle, whose pixels `colour` gives.
    pub fn fill(&mut self, corner: [usize; 2], size: [usize; 2], colour: impl Fn(usize, usize) -> Colour) {
        self.mark(corner.map(|at| at - 1), size.map(|side| side + 2));
        self.paint(corner, size, colour);
    }

    fn write(
        &mut self,
        text: &str,
        font: &MonoFont<'_>,
        alignment: Alignment,
        [x, y]: [usize; 2],
        upright: bool,
    ) {
        let style = TextStyleBuilder::new().alignment(alignment).baseline(Baseline::Middle).build();
        let mut text_pixels = TextPixels(Vec::new());
        let Ok(_) = Text::with_text_style(
            &text.replace('\n', " "),
            Point::zero(),
            MonoTextStyle::new(font, BinaryColor::On),
            style,
        )
        .draw(&mut text_pixels);
        for pixel in text_pixels.0 {
            let (across, down) = if upright { (pixel.y, -pixel.x) } else { (pixel.x, pixel.y) };
            self.set(x.wrapping_add_signed(across as isize), y.wrapping_add_signed(down as isize), INK);
        }
    }

    pub fn heading(&mut self, text: &str) {
        self.write(text, &FONT_9X15_BOLD, Alignment::Center, [self.width / 2, 18], false);
    }

    pub fn text(&mut self, text: &str, at: [usize; 2], alignment: Alignment) {
        self.write(text, &FONT_7X13, alignment, at, false);
    }

    /// Writes text that runs from bottom to top.
    pub fn upright_text(&mut self, text: &str, at: [usize; 2]) {
        self.write(text, &FONT_7X13, Alignment::Center, at, true);
    }

    pub fn png(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let mut encoder =
            png::Encoder::new(&mut bytes, self.width as u32, (self.pixels.len() / self.width) as u32);
        encoder.set_color(png::ColorType::Rgb);
        // The default level takes longer than reading and drawing together, to save a few per cent.
        encoder.set_deflate_compression(png::DeflateCompression::Level(3));
        encoder
            .write_header()
            .and_then(|mut writer| writer.write_image_data(self.pixels.as_flattened()))
            .expect("whole rows, to memory");
        bytes
    }
}
