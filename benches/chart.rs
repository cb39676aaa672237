//! Groups of horizontal bars, as SVG. Each group has its own scale.

use std::fmt::Write;

const WIDTH: usize = 720;
const LABEL_WIDTH: usize = 130;
const LONGEST_BAR: f64 = 500.0;
const LINE: usize = 20;

pub struct Group {
    pub title: String,
    /// Labels and milliseconds. The first bar stands out.
    pub bars: Vec<(&'static str, f64)>,
}

pub fn svg(title: &str, groups: &[Group]) -> String {
    let mut body =
        format!(r#"<text x="12" y="24" font-size="15" font-weight="bold">{title}</text>"#);
    let mut y = 34;
    for Group { title, bars } in groups {
        y += LINE + 6;
        write!(
            body,
            "\n<text x=\"12\" y=\"{y}\" font-weight=\"bold\">{title}</text>"
        )
        .unwrap();
        let longest = bars.iter().map(|&(_, time)| time).fold(0.0, f64::max);
        for (index, (label, time)) in bars.iter().enumerate() {
            y += LINE;
            let len = (time / longest * LONGEST_BAR) as usize;
            let colour = if index == 0 { "#0969da" } else { "#afb8c1" };
            let (label_end, top, bar_end) = (LABEL_WIDTH - 8, y - 12, LABEL_WIDTH + len + 6);
            write!(
                body,
                "\n<text x=\"{label_end}\" y=\"{y}\" text-anchor=\"end\">{label}</text>\
                 <rect x=\"{LABEL_WIDTH}\" y=\"{top}\" width=\"{len}\" height=\"15\" fill=\"{colour}\"/>\
                 <text x=\"{bar_end}\" y=\"{y}\">{time:.0} ms</text>"
            )
            .unwrap();
        }
    }
    let height = y + LINE;
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\" \
         font-family=\"sans-serif\" font-size=\"13\" fill=\"#1f2328\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{body}\n</svg>\n"
    )
}
