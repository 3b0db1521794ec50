//! Draws Weir's rates and its baselines' as an SVG chart.

use std::fmt::Write;

const LEFT: f64 = 270.0;
/// The length of the longer bar of each pair.
const FULL: f64 = 330.0;
const PITCH: f64 = 46.0;

/// The median rates of one workload, in messages a second.
pub(crate) struct Bar {
    pub(crate) work: String,
    pub(crate) rates: [(&'static str, f64); 2],
}

pub(crate) fn draw(bars: &[Bar]) -> String {
    let (mut shapes, mut top) = (String::new(), 40.0);
    for Bar { work, rates } in bars {
        let (most, middle) = (rates[0].1.max(rates[1].1), top + 21.0);
        writeln!(
            shapes,
            r#"<text x="{}" y="{middle}" text-anchor="end">{work}</text>"#,
            LEFT - 10.0
        )
        .unwrap();
        for ((by, rate), (colour, y)) in
            rates.iter().zip([("#1f6feb", top), ("#afb8c1", top + 17.0)])
        {
            let width = rate / most * FULL;
            let (x, baseline) = (LEFT + width + 6.0, y + 12.0);
            writeln!(
                shapes,
                r#"<rect x="{LEFT}" y="{y}" width="{width:.0}" height="15" fill="{colour}"/>"#
            )
            .unwrap();
            writeln!(shapes, r#"<text x="{x:.0}" y="{baseline}">{rate:.0} {by}</text>"#).unwrap();
        }
        top += PITCH;
    }
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="820" height="{top}" viewBox="-20 0 820 {top}" font-family="sans-serif" font-size="13" fill="#24292f">
<rect x="-20" width="100%" height="100%" fill="#fff"/>
<text x="{LEFT}" y="24" font-weight="bold">Messages a second, each pair to its own scale</text>
{shapes}</svg>
"##
    )
}
