//! A chart of labelled bars.

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

pub const OURS: RGBColor = RGBColor(0, 114, 178);
pub const THEIRS: RGBColor = RGBColor(150, 150, 150);

/// Draws one bar for each row, from the top down. Those whose label starts with Nibble stand out.
pub fn bars(
    path: &std::path::Path,
    title: &str,
    rows: &[(impl AsRef<str>, f64)],
) -> Result<(), Box<dyn std::error::Error>> {
    const LEFT: i32 = 280;
    const STEP: i32 = 34;
    let area =
        SVGBackend::new(path, (860, 64 + STEP as u32 * rows.len() as u32)).into_drawing_area();
    area.fill(&WHITE)?;
    let font = |size, side| TextStyle::from(("sans-serif", size)).pos(Pos::new(side, VPos::Center));
    area.draw_text(title, &font(22, HPos::Center), (430, 24))?;
    let longest = rows.iter().map(|row| row.1).fold(0.0, f64::max);
    for ((label, value), y) in rows.iter().zip((68..).step_by(STEP as usize)) {
        let (label, end) = (label.as_ref(), LEFT + (510.0 * value / longest) as i32);
        let colour = if label.starts_with("Nibble") { OURS } else { THEIRS };
        area.draw(&Rectangle::new([(LEFT, y - 12), (end, y + 12)], colour.filled()))?;
        area.draw_text(label, &font(19, HPos::Right), (LEFT - 10, y))?;
        area.draw_text(&format!("{value:.1}"), &font(19, HPos::Left), (end + 8, y))?;
    }
    Ok(area.present()?)
}
