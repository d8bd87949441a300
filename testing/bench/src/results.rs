//! Collects rows of figures, and writes them as CSV, prints them as a table or draws them as SVG.

use std::path::Path;

use anyhow::{Context, Result};
use comfy_table::{Table, presets};
use plotters::prelude::*;

/// A table of figures in which each row belongs to a series, such as a mode. Names must not contain commas, because the
/// CSV file is written without quoting.
pub struct Results {
    columns: Vec<&'static str>,
    rows: Vec<(String, Vec<f64>)>,
}

pub struct Plot<'a> {
    pub title: &'a str,
    /// `x` and `y` are the names of the columns to plot.
    pub x: &'a str,
    pub y: &'a str,
}

/// The colours of the series, chosen so that colour-blind readers can tell them apart.
const COLOURS: [RGBColor; 6] = [
    RGBColor(90, 90, 90),
    RGBColor(213, 94, 0),
    RGBColor(0, 114, 178),
    RGBColor(204, 121, 167),
    RGBColor(0, 158, 115),
    RGBColor(230, 159, 0),
];

/// Formats a figure with up to two decimals, and fewer for large figures. A whole number gets no decimals.
pub fn rounded(value: f64) -> String {
    if value.fract() == 0.0 {
        return value.to_string();
    }
    let decimals = [100.0, 10.0, 1.0].iter().take_while(|&&limit| value.abs() < limit).count().min(2);
    format!("{value:.decimals$}")
}

/// Creates the folder for an experiment's files. Call it before measuring, so that a bad `--out` fails early.
pub fn create_output_folder(folder: &Path) -> Result<()> {
    std::fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))
}

impl Results {
    pub fn new(columns: &[&'static str]) -> Self {
        Self { columns: columns.to_vec(), rows: Vec::new() }
    }

    pub fn add(&mut self, series: &str, values: impl Into<Vec<f64>>) {
        let values = values.into();
        assert_eq!(values.len(), self.columns.len());
        self.rows.push((series.to_owned(), values));
    }

    fn cells(&self) -> impl Iterator<Item = Vec<String>> {
        let heading = ["series"].iter().chain(&self.columns).map(|name| name.to_string()).collect();
        let rows = self.rows.iter().map(|(series, values)| {
            [series.clone()].into_iter().chain(values.iter().map(|&value| rounded(value))).collect()
        });
        std::iter::once(heading).chain(rows)
    }

    /// Writes the rows to a CSV file, and prints them as a table.
    pub fn publish(&self, file: &Path) -> Result<()> {
        let text: String = self.cells().map(|row| row.join(",") + "\n").collect();
        std::fs::write(file, text).with_context(|| format!("cannot write {}", file.display()))?;
        let (mut table, mut cells) = (Table::new(), self.cells());
        table.load_preset(presets::ASCII_MARKDOWN).set_header(cells.next().unwrap_or_default()).add_rows(cells);
        println!("\n{}\n\n{table}", file.display());
        Ok(())
    }

    fn column_index(&self, column: &str) -> usize {
        self.columns.iter().position(|name| *name == column).expect("a column's name")
    }

    pub fn column(&self, series: &str, column: &str) -> impl Iterator<Item = f64> {
        let index = self.column_index(column);
        self.rows.iter().filter(move |(name, _)| name == series).map(move |(_, values)| values[index])
    }

    fn points(&self, plot: &Plot) -> Vec<(&str, Vec<(f64, f64)>)> {
        let [x, y] = [plot.x, plot.y].map(|name| self.column_index(name));
        let mut series: Vec<(&str, Vec<(f64, f64)>)> = Vec::new();
        for (name, values) in &self.rows {
            if series.iter().all(|(known, _)| known != name) {
                series.push((name, Vec::new()));
            }
            series
                .iter_mut()
                .filter(|(known, _)| known == name)
                .for_each(|(_, points)| points.push((values[x], values[y])));
        }
        series
    }

    /// Draws the plots side by side, with a line for each series.
    pub fn draw(&self, file: &Path, plots: &[Plot]) -> Result<()> {
        let canvas = SVGBackend::new(file, (480 * plots.len() as u32, 360)).into_drawing_area();
        canvas.fill(&WHITE)?;
        for (index, (area, plot)) in canvas.split_evenly((1, plots.len())).iter().zip(plots).enumerate() {
            let series = self.points(plot);
            let end = |axis: fn(&(f64, f64)) -> f64| {
                series.iter().flat_map(|(_, points)| points).map(axis).fold(f64::EPSILON, f64::max) * 1.05
            };
            let mut builder = ChartBuilder::on(area);
            builder.caption(plot.title, ("sans-serif", 17)).margin(12).x_label_area_size(40).y_label_area_size(52);
            let mut chart = builder.build_cartesian_2d(0.0..end(|point| point.0), 0.0..end(|point| point.1))?;
            let label = |value: &f64| value.to_string();
            let mut mesh = chart.configure_mesh();
            mesh.x_desc(plot.x)
                .y_desc(plot.y)
                .x_labels(7)
                .y_labels(7)
                .max_light_lines(0)
                .label_style(("sans-serif", 14));
            mesh.x_label_formatter(&label).y_label_formatter(&label).draw()?;
            for ((name, points), colour) in series.iter().zip(COLOURS.into_iter().cycle()) {
                let line = LineSeries::new(points.iter().copied(), colour.filled().stroke_width(2)).point_size(2);
                chart
                    .draw_series(line)?
                    .label(*name)
                    .legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], colour.stroke_width(2)));
            }
            if index + 1 == plots.len() {
                // Put the legend in the right-hand corner that is away from the ends of the lines.
                let furthest =
                    series.iter().flat_map(|(_, points)| points).max_by(|one, other| one.0.total_cmp(&other.0));
                let ends_low = furthest.is_some_and(|point| point.1 < end(|point| point.1) / 2.0);
                let mut legend = chart.configure_series_labels();
                legend
                    .position(if ends_low { SeriesLabelPosition::UpperRight } else { SeriesLabelPosition::LowerRight })
                    .background_style(WHITE.mix(0.8))
                    .label_font(("sans-serif", 14))
                    .draw()?;
            }
        }
        canvas.present().with_context(|| format!("cannot write {}", file.display()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_become_csv_and_a_plot_with_each_series() {
        let (folder, mut results) = (tempfile::tempdir().unwrap(), Results::new(&["rate", "latency"]));
        [("raft", [100.0, 1.234]), ("tree", [100.0, 12.34]), ("raft", [2000.4, 0.5])]
            .into_iter()
            .for_each(|(name, row)| results.add(name, row));
        let (csv, svg) = (folder.path().join("a.csv"), folder.path().join("a.svg"));
        results.publish(&csv).unwrap();
        assert_eq!(
            std::fs::read_to_string(csv).unwrap(),
            "series,rate,latency\nraft,100,1.23\ntree,100,12.3\nraft,2000,0.50\n"
        );
        results.draw(&svg, &[Plot { title: "title", x: "rate", y: "latency" }]).unwrap();
        let drawn = std::fs::read_to_string(svg).unwrap();
        assert!(["raft", "tree", "title", "latency"].iter().all(|word| drawn.contains(word)));
    }
}
