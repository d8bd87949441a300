//! Draws an [`Overview`] as one page of HTML and SVG, with no script.

use std::collections::BTreeSet;

use crate::{MemberView, Overview};

const STYLE: &str = include_str!("page.css");
/// The page's Content-Security-Policy, which allows only its inline style. After changing `page.css`, update the hash
/// with `openssl dgst -sha256 -binary page.css | base64`.
pub(crate) const POLICY: &str = "default-src 'none'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    style-src 'sha256-28bnEuJtZ1oSiH6uPqfwdaObvzKCRrp1qsMYBFt8wkw='";

const REFRESH_SECONDS: u32 = 3;
const ZONE_COLOURS: [&str; 8] =
    ["#a9d1f5", "#b5e3b0", "#f7d794", "#d5bff0", "#9fe3dd", "#f5c1dd", "#d9d9a0", "#d0d5db"];
const BOX_WIDTH: usize = 124;
const BOX_HEIGHT: usize = 18;
const COLUMN: usize = 180;
const ROW: usize = 21;
const MARGIN: usize = 4;
/// The number of columns in the grid of members that are not in the replication tree.
const GRID_COLUMNS: usize = 5;
const LABEL_CHARACTERS: usize = 14;

/// The top left corner of a member's box.
type Corner = (usize, usize);

pub(crate) fn render(overview: &Overview) -> String {
    let Overview { term, mode, members, .. } = overview;
    let name_of =
        |wanted: fn(&MemberView) -> bool| members.iter().find(|member| wanted(member)).map(|it| escape(&it.name));
    let viewer = name_of(|member| member.is_viewer).unwrap_or_else(|| "a newcomer".to_owned());
    let leader = name_of(|member| member.leads)
        .map_or_else(|| "<b class=bad>No leader</b>".to_owned(), |name| format!("<b>{name}</b> leads"));
    let reachable = members.iter().filter(|member| member.reachable).count();
    let limits = if overview.knows_all_links { "" } else { " In this mode a member knows only its own links." };
    let zones = Vec::from_iter(BTreeSet::from_iter(members.iter().map(|member| member.zone.as_str())));
    format!(
        "<!doctype html><html lang=en><meta charset=utf-8><meta name=viewport content='width=device-width'>\
         <meta http-equiv=refresh content={REFRESH_SECONDS}><title>epiraft: {viewer}</title><style>{STYLE}</style>\
         <h1>epiraft, as {viewer} sees it</h1>\
         <p>{leader} in term {term}, mode {mode}. {reachable} of {} members are reachable.{limits} \
         <a href=/metrics>Metrics</a><p>{}<p>★ leader. Grey lines: the tree. \
         <span class=bad>Red dashes: a broken link. ✕ unreachable.</span> Amber dots: a slow link.</p>{}{}</html>",
        members.len(),
        legend(&zones),
        drawing(overview, &zones),
        table(overview),
    )
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;").replace('\'', "&#39;")
}

fn colour(zones: &[&str], zone: &str) -> &'static str {
    ZONE_COLOURS[zones.partition_point(|&other| other < zone) % ZONE_COLOURS.len()]
}

fn legend(zones: &[&str]) -> String {
    let entry = |zone: &&str| {
        let (fill, name) = (colour(zones, zone), escape(if zone.is_empty() { "no zone" } else { zone }));
        format!(
            "<span class=zone><svg width=12 height=12><rect width=12 height=12 fill='{fill}' /></svg> {name}</span>"
        )
    };
    zones.iter().map(entry).collect()
}

/// Returns the position of each member's box. The tree grows to the right, with one row for each leaf so that no boxes
/// overlap. Members outside the tree form a grid below it.
fn lay_out(members: &[MemberView]) -> Vec<Corner> {
    let (mut corners, mut rows) = (vec![None; members.len()], 0);
    if let Some(root) = members.iter().position(|member| member.leads) {
        lay_out_subtree(members, root, 0, &mut rows, &mut corners);
    }
    let mut outside = (0..).map(|count| (count % GRID_COLUMNS * COLUMN, (rows + 1 + count / GRID_COLUMNS * 2) * ROW));
    corners
        .into_iter()
        .filter_map(|corner| corner.or_else(|| outside.next()))
        .map(|(x, y)| (x + MARGIN, y + MARGIN))
        .collect()
}

/// Positions `member` and its descendants, and returns the y coordinate of its box. The recursion ends even if the
/// parents form a loop, because each member has one parent and the leader is never treated as a child.
fn lay_out_subtree(
    members: &[MemberView],
    member: usize,
    depth: usize,
    rows: &mut usize,
    corners: &mut [Option<Corner>],
) -> usize {
    let children = (0..members.len()).filter(|&child| members[child].parent == Some(member) && !members[child].leads);
    let heights: Vec<_> = children.map(|child| lay_out_subtree(members, child, depth + 1, rows, corners)).collect();
    let height = heights.first().zip(heights.last()).map_or(*rows * ROW, |(first, last)| (first + last) / 2);
    *rows += usize::from(heights.is_empty());
    corners[member] = Some((depth * COLUMN, height));
    height
}

fn drawing(overview: &Overview, zones: &[&str]) -> String {
    let (members, corners) = (&overview.members, lay_out(&overview.members));
    let mut shapes = String::new();
    for (member, &(x, y)) in members.iter().zip(&corners) {
        let Some((parent_x, parent_y)) = member.parent.map(|parent| corners[parent]) else { continue };
        let (left, from, to) = (parent_x + BOX_WIDTH, parent_y + BOX_HEIGHT / 2, y + BOX_HEIGHT / 2);
        let middle = (left + x) / 2;
        shapes += &format!("<path class=tree d='M{left} {from}C{middle} {from} {middle} {to} {x} {to}'/>");
    }
    for (class, links) in
        [("slow", pairs(members, |it| &it.slow_links)), ("broken", pairs(members, |it| &it.broken_links))]
    {
        for (one, other) in links {
            let [(x, y), (to_x, to_y)] =
                [one, other].map(|end| (corners[end].0 + BOX_WIDTH, corners[end].1 + BOX_HEIGHT / 2));
            // Curve the line, so that boxes in the same row or column do not hide it.
            let (bend_x, bend_y) = ((x + to_x) / 2 + COLUMN / 2, (y + to_y) / 2 + 2 * ROW);
            shapes += &format!("<path class={class} d='M{x} {y}Q{bend_x} {bend_y} {to_x} {to_y}'/>");
        }
    }
    shapes.extend(members.iter().zip(&corners).map(|(member, &corner)| labelled_box(member, corner, zones)));
    let width = corners.iter().map(|corner| corner.0).max().unwrap_or_default() + COLUMN;
    let height = corners.iter().map(|corner| corner.1).max().unwrap_or_default() + 2 * ROW;
    format!("<svg width={width} height={height} role=img aria-label='The members and their links'>{shapes}</svg>")
}

/// Returns the links to draw, each once. Every member reports a broken link to a dead member, which would clutter the
/// drawing. So for an unreachable member, only its link to the member that serves the page is drawn.
fn pairs(members: &[MemberView], links: fn(&MemberView) -> &Vec<usize>) -> BTreeSet<(usize, usize)> {
    let of_member = |(position, member)| {
        let shown = links(member).iter().filter(move |&&peer| member.is_viewer || members[peer].reachable);
        shown.map(move |&peer| (peer.min(position), peer.max(position)))
    };
    members.iter().enumerate().flat_map(of_member).collect()
}

fn labelled_box(member: &MemberView, (x, y): Corner, zones: &[&str]) -> String {
    let (mark, outline) = match (member.reachable, member.leads) {
        (false, _) => ("✕ ", "#c4161c"),
        (true, true) => ("★ ", "#1c2430"),
        (true, false) => ("", "none"),
    };
    let mut label: String = member.name.chars().take(LABEL_CHARACTERS).collect();
    label.extend((label.len() < member.name.len()).then_some('…'));
    format!(
        "<g class=member transform='translate({x} {y})'><title>{}</title>\
         <rect width={BOX_WIDTH} height={BOX_HEIGHT} rx=4 fill='{}' stroke='{outline}' stroke-width=2 />\
         <text x=6 y=13>{mark}{}</text></g>",
        escape(&format!("{} {}", member.name, member.zone)),
        colour(zones, &member.zone),
        escape(&label),
    )
}

fn table(overview: &Overview) -> String {
    let row = |member: &MemberView| {
        let cells = [
            member.name.clone(),
            format!("{}{}", member.role, if member.reachable { "" } else { ", unreachable" }),
            member.zone.clone(),
            member.round_trip.map(|taken| format!("{taken:.1?}")).unwrap_or_default(),
            overview.names(&member.broken_links).join(", "),
            overview.names(&member.slow_links).join(", "),
        ];
        let class = if member.reachable { "" } else { " class=bad" };
        format!("<tr{class}><td>{}", cells.map(|cell| escape(&cell)).join("<td>"))
    };
    let rows: String = overview.members.iter().map(row).collect();
    format!("<table><tr><th>Member<th>Role<th>Zone<th>Round trip<th>Broken links<th>Slow links{rows}</table>")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tree_of(count: usize) -> Vec<MemberView> {
        let member = |position: usize| MemberView {
            leads: position == 0,
            reachable: true,
            parent: position.checked_sub(1).map(|earlier| earlier / 4),
            ..MemberView::default()
        };
        (0..count).map(member).collect()
    }

    #[test]
    fn no_boxes_overlap_even_if_the_tree_has_gaps_and_loops() {
        let mut members = tree_of(51);
        (members[0].parent, members[3].parent, members[7].parent) = (Some(5), None, Some(7));
        let corners = lay_out(&members);
        assert_eq!(corners.len(), 51);
        for (position, one) in corners.iter().enumerate() {
            let is_apart = |other: &Corner| one.0.abs_diff(other.0) > BOX_WIDTH || one.1.abs_diff(other.1) > BOX_HEIGHT;
            assert!(corners[..position].iter().all(is_apart), "member {position}");
        }
    }

    #[test]
    fn a_broken_link_is_drawn_once_and_a_dead_member_has_one_line() {
        let mut members = tree_of(4);
        (members[0].is_viewer, members[3].reachable) = (true, false);
        (members[0].broken_links, members[1].broken_links, members[2].broken_links) = (vec![3], vec![2, 3], vec![1, 3]);
        assert_eq!(pairs(&members, |member| &member.broken_links), [(0, 3), (1, 2)].into());
    }
}
