//! The page, as HTML.

use super::section::{Exhibit, Item};
use super::{Claim, Section, Verdict};
use crate::table::Table;

const HEAD: &str = r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<title>nlfilter: the papers, reproduced</title>
<style>
body { font: 16px/1.5 system-ui, sans-serif; max-width: 72em; margin: 2em auto; padding: 0 1em }
h2 { margin-top: 2.5em; border-bottom: 2px solid #444 }
table { border-collapse: collapse; margin: 1em 0 }
th, td { border: 1px solid #ccc; padding: 0.3em 0.7em; text-align: left; vertical-align: top }
figure { margin: 1.5em 0; overflow-x: auto }
img { max-width: 100% }
.agrees { background: #dff3e4 } .erratum { background: #fdf3d0 } .failed { background: #f8d3d3 }
</style>
<h1>The papers, reproduced</h1>
<p>Everything here was computed by the library crates, with fixed seeds.
An erratum is a published statement that we find to be wrong, for the reason given.</p>
"#;

fn escape(text: &str) -> String {
    let text = text.replace('&', "&amp;").replace('"', "&quot;");
    text.replace('<', "&lt;").replace('>', "&gt;")
}

fn element(tag: &str, text: &str) -> String {
    format!("<{tag}>{}</{tag}>", escape(text))
}

fn cells(tag: &str, texts: &[impl AsRef<str>]) -> String {
    texts
        .iter()
        .map(|text| element(tag, text.as_ref()))
        .collect()
}

fn table(table: &Table) -> String {
    let row = |row: &Vec<String>| format!("<tr>{}</tr>\n", cells("td", row));
    let rows: String = table.rows.iter().map(row).collect();
    let headings = cells("th", &table.columns);
    format!("<table>\n<tr>{headings}</tr>\n{rows}</table>")
}

fn claim_row(claim: &Claim) -> String {
    let verdict = claim.verdict();
    let (word, failed) = (verdict.word(), verdict.is_failure());
    let class = if failed { "failed" } else { word };
    let reason = claim.erratum.as_ref();
    let reason = reason.map_or(String::new(), |reason| format!(": {}", escape(reason)));
    let values = cells("td", &[&claim.subject, &claim.published, &claim.ours]);
    format!("<tr>{values}<td class=\"{class}\"><b>{word}</b>{reason}</td></tr>\n")
}

fn item(folder: &str, item: &Item) -> String {
    let framed = |Exhibit { name, caption }: &Exhibit, body: String| {
        let (caption, link) = (escape(caption), format!("{folder}/{}.csv", escape(name)));
        let caption = format!("<figcaption>{caption} <a href=\"{link}\">Data</a></figcaption>");
        format!("<figure>\n{body}\n{caption}\n</figure>")
    };
    match item {
        Item::Heading(text) => element("h3", text),
        Item::Text(text) => element("p", text),
        Item::Claims(claims) => {
            let headings = cells("th", &["Claim", "Published", "Ours", "Verdict"]);
            let rows: String = claims.iter().map(claim_row).collect();
            format!("<table>\n<tr>{headings}</tr>\n{rows}</table>")
        }
        Item::Table(exhibit, cells) => framed(exhibit, table(cells)),
        Item::Figure(exhibit) => {
            let (name, caption) = (escape(&exhibit.name), escape(&exhibit.caption));
            let image = format!("<img src=\"{folder}/{name}.svg\" alt=\"{caption}\">");
            framed(exhibit, image)
        }
    }
}

/// A row for each paper, with its counts of verdicts.
pub(super) fn summary(sections: &[Section]) -> Table {
    let mut table = Table::new(["Paper", "Agree", "Errata", "Failed", "Seconds"]);
    for section in sections {
        let count = |is_counted: fn(Verdict) -> bool| {
            let verdicts = section.claims().map(Claim::verdict);
            verdicts.filter(|&verdict| is_counted(verdict)).count()
        };
        table.push([
            section.name.to_string(),
            count(|verdict| verdict == Verdict::Agrees).to_string(),
            count(|verdict| verdict == Verdict::Erratum).to_string(),
            count(Verdict::is_failure).to_string(),
            format!("{:.1}", section.seconds),
        ]);
    }
    table
}

pub(super) fn render(sections: &[Section], is_quick: bool) -> String {
    let mut parts = vec![HEAD.to_string()];
    if is_quick {
        let note = "This is a quick run, with fewer and shorter simulations.";
        parts.push(element("p", note));
    }
    parts.push(table(&summary(sections)));
    for section in sections {
        let (name, title) = (section.name, escape(section.title));
        parts.push(format!("<h2 id=\"{name}\">{title}</h2>"));
        parts.extend(section.items.iter().map(|part| item(name, part)));
    }
    parts.join("\n") + "\n</html>\n"
}
