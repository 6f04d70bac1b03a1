//! The ratios to the peer as an SVG bar chart.

pub(crate) struct Bar {
    pub(crate) title: String,
    pub(crate) ratio: f64,
    pub(crate) target: f64,
}

const WIDTH: f64 = 760.0;
const LEFT: f64 = 270.0;
const TOP: f64 = 56.0;
const ROW: f64 = 32.0;

pub(crate) fn draw(bars: &[Bar]) -> String {
    let longest = bars.iter().map(|bar| bar.ratio.max(bar.target));
    let scale = (WIDTH - LEFT - 60.0) / longest.fold(1.0, f64::max);
    let bottom = TOP + ROW * bars.len() as f64;
    let (peer, height) = (LEFT + scale, bottom + 28.0);
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" font-family="sans-serif" font-size="14" fill="#1f2328">
<rect width="100%" height="100%" fill="#fff"/>
<text x="12" y="22" font-weight="bold">blksight's IOPS over qemu-storage-daemon's, with enforce on</text>
<text x="12" y="42" fill="#59636e">The orange mark is the target</text>
"##
    );
    for (row, bar) in bars.iter().enumerate() {
        let Bar { title, ratio, .. } = bar;
        let y = TOP + ROW * row as f64;
        let (length, target) = (ratio * scale, LEFT + bar.target * scale);
        let (right, label) = (LEFT - 10.0, target.max(LEFT + length) + 8.0);
        svg += &format!(
            r##"<g transform="translate(0 {y})">
<text x="{right}" y="19" text-anchor="end">{title}</text>
<rect x="{LEFT}" y="4" width="{length:.1}" height="20" fill="#3b7dd8"/>
<path d="M{target:.1} 1v26" stroke="#e8830c" stroke-width="3"/>
<text x="{label:.1}" y="19">{ratio:.2}</text>
</g>
"##
        );
    }
    let caption = bottom + 18.0;
    svg + &format!(
        r##"<path d="M{peer:.1} {TOP}V{bottom}" stroke="#1f2328" stroke-dasharray="3 3"/>
<text x="{peer:.1}" y="{caption}" text-anchor="middle" fill="#59636e">the peer</text>
</svg>
"##
    )
}
