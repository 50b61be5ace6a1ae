//! Workbooks and gzip files.
//!
//! openpyxl wrote `gauges.xlsx` and odfpy `gauges.ods`. Each has the sheets `Notes`; `North`, which holds
//! `NORTH` below a title and beside a margin and a remark; and `South`, with days and times of day apart
//! and one number typed as text.

use std::io::{Cursor, Write};

use flate2::{Compression, write::GzEncoder};
use zip::{CompressionMethod, ZipWriter, write::SimpleFileOptions};

use crate::support::{Answer, Folder, timed_walk};

const NORTH: &str = "t,y\n2024-01-29,1120.5\n2024-01-30,\n2024-02-02,0.125\n";
const SOUTH: &str = "t,y\n2024-01-29T09:30:00,1.125\n2024-01-29T21:00:00,2.5\n";
const XLSX: &[u8] = include_bytes!("workbooks/gauges.xlsx");
const ODS: &[u8] = include_bytes!("workbooks/gauges.ods");

fn answer_to(data: impl AsRef<[u8]>, options: &str) -> Answer {
    Folder::with(&timed_walk(), data).filter(options)
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn a_sheet_gives_what_its_csv_does() {
    let [north, south] = [NORTH, SOUTH].map(|text| answer_to(text, "").succeeds().stdout);
    for workbook in [XLSX, ODS] {
        let unasked =
            answer_to(workbook, "").ends(0, &["warning:", "`North`", "`South`", "--sheet"]);
        assert_eq!(unasked.stdout, north);
        assert_eq!(
            answer_to(workbook, "--sheet north").succeeds().stdout,
            north
        );
        assert_eq!(
            answer_to(workbook, "--sheet South --clock hour")
                .succeeds()
                .stdout,
            south
        );
        answer_to(workbook, "--sheet East").ends(1, &["no sheet `East`", "`Notes`, `North`"]);
        answer_to(workbook, "--sheet North --column y=by")
            .ends(1, &["sheet `North`, line 5", "`AB`"]);
    }
    answer_to(NORTH, "--sheet North").ends(2, &["--sheet"]);
}

#[test]
fn gzip_is_read_from_a_file_or_a_pipe_in_one_member_or_many() {
    let expected = answer_to(NORTH, "").stdout;
    let (start, end) = NORTH.split_at(20);
    for packed in [gzip(NORTH), [gzip(start), gzip(end)].concat()] {
        assert_eq!(answer_to(&packed, "").succeeds().stdout, expected);
        let (reader, mut writer) = std::io::pipe().unwrap();
        writer.write_all(&packed).unwrap();
        drop(writer);
        let folder = Folder::with(&timed_walk(), "");
        let piped = Answer::of(folder.command("run model.toml -").stdin(reader));
        assert_eq!(piped.succeeds().stdout, expected);
    }
}

#[test]
fn damage_is_refused_before_any_row() {
    for whole in [&gzip(NORTH), XLSX, ODS] {
        let mut altered = whole.to_vec();
        altered[whole.len() / 3..][..8].fill(0x55);
        for damaged in [&whole[..whole.len() - 9], &altered] {
            assert_eq!(answer_to(damaged, "").ends(1, &["damaged"]).stdout, "");
        }
    }
}

#[test]
fn a_workbook_that_would_unpack_past_the_limit_is_refused() {
    let mut writer = ZipWriter::new(Cursor::new(Vec::new()));
    let options = SimpleFileOptions::default().compression_method(CompressionMethod::Deflated);
    writer.start_file("content.xml", options).unwrap();
    writer.write_all(&[b' '; 1000]).unwrap();
    let mut bytes = writer.finish().unwrap().into_inner();
    let entry = bytes.windows(4).position(|it| it == b"PK\x01\x02").unwrap();
    for (size, words) in [(1_u32 << 31, "limit of 1 GiB"), (10, "damaged")] {
        bytes[entry + 24..][..4].copy_from_slice(&size.to_le_bytes());
        answer_to(&bytes, "").ends(1, &[words]);
    }
}
