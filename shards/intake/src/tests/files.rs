//! Test helpers that read a file from disk, send it through Arrow IPC, and format each load row as a short line.

use std::io::{Cursor, Write};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use flate2::Compression;
use flate2::write::GzEncoder;
use parquet::arrow::ArrowWriter;
use parquet::file::properties::WriterProperties;
use proptest::test_runner::{Config, RngSeed};
use zip::ZipWriter;
use zip::write::SimpleFileOptions;

use crate::limits::{CHUNK_BYTES, CHUNK_ROWS};
use crate::load::{Identity, Interpreter, LoadOptions, LoadRow, TypeRef};
use crate::{Chunk, IntakeError, Places, ReadOptions, Reader};

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

pub fn open(name: &str, bytes: impl AsRef<[u8]>, options: &ReadOptions) -> Result<Reader, IntakeError> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join(name), bytes).unwrap();
    Reader::open(&folder.path().join(name), options)
}

pub fn read_with(name: &str, bytes: impl AsRef<[u8]>, options: &ReadOptions) -> Result<Vec<Chunk>, IntakeError> {
    open(name, bytes, options)?.map(|chunk| chunk.map(shipped)).collect()
}

pub fn read(name: &str, bytes: impl AsRef<[u8]>) -> Result<Vec<Chunk>, IntakeError> {
    read_with(name, bytes, &ReadOptions::default())
}

/// Sends a chunk through Arrow IPC, as on its way to a node. This also checks every test's chunks against the size
/// limits.
fn shipped(chunk: Chunk) -> Chunk {
    let mut writer = StreamWriter::try_new(Vec::new(), &chunk.batch.schema()).unwrap();
    writer.write(&chunk.batch).unwrap();
    let ipc = writer.into_inner().unwrap();
    let rows = chunk.batch.num_rows();
    assert!((1..=CHUNK_ROWS).contains(&rows));
    assert!(rows == 1 || ipc.len() <= CHUNK_BYTES + CHUNK_BYTES / 16, "{rows} rows take {} bytes", ipc.len());
    let batch = StreamReader::try_new(ipc.as_slice(), None).unwrap().next().unwrap().unwrap();
    Chunk { batch, ..chunk }
}

pub fn row_count(chunks: &[Chunk]) -> usize {
    chunks.iter().map(|chunk| chunk.batch.num_rows()).sum()
}

pub fn interpret(chunks: &[Chunk], options: &LoadOptions) -> Result<Vec<String>, IntakeError> {
    let mut interpreter = Interpreter::new(options.clone())?;
    let mut rows = Vec::new();
    for chunk in chunks {
        interpreter.interpret(chunk, |row| {
            rows.push(describe(&row, options.commit_by.is_some()));
            Ok::<_, IntakeError>(())
        })?;
    }
    interpreter.finish()?;
    Ok(rows)
}

/// Formats a row like `* delete a>b/role #7 {"k":1} @file`. The star marks a row that starts a commit.
fn describe(row: &LoadRow, show_commits: bool) -> String {
    let parts = [
        if show_commits && row.starts_commit { "*" } else { "" }.to_owned(),
        if row.delete { "delete" } else { "" }.to_owned(),
        match row.identity {
            Identity::Artifact { id } => id.to_owned(),
            Identity::Edge { from, to, role } => format!("{from}>{to}/{role}"),
        },
        match row.type_ref {
            TypeRef::Tag(tag) => format!("#{tag}"),
            TypeRef::Name(name) => name.to_owned(),
        },
        row.attrs.to_owned(),
        row.content_file.map(|path| format!("@{path}")).unwrap_or_default(),
    ];
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(" ")
}

pub fn load_with(files: &[(&str, &[u8])], options: &LoadOptions) -> Result<Vec<String>, IntakeError> {
    let reading = ReadOptions { text_columns: options.text_columns(), ..ReadOptions::default() };
    let chunks = files.iter().map(|(name, bytes)| read_with(name, bytes, &reading)).collect::<Result<Vec<_>, _>>()?;
    interpret(&chunks.concat(), options)
}

pub fn load(name: &str, bytes: impl AsRef<[u8]>) -> Result<Vec<String>, IntakeError> {
    load_with(&[(name, bytes.as_ref())], &LoadOptions::default())
}

#[track_caller]
pub fn assert_refused<T>(result: Result<T, IntakeError>, expected: &str) {
    let Err(error) = result else { panic!("accepted, but expected: {expected}") };
    assert!(error.is_input());
    assert!(error.to_string().contains(expected), "got: {error}\nexpected: {expected}");
}

pub fn texts(cells: &[&str]) -> ArrayRef {
    Arc::new(StringArray::from(cells.to_vec()))
}

pub fn batch<const N: usize>(columns: [(&str, ArrayRef); N]) -> RecordBatch {
    RecordBatch::try_from_iter(columns).unwrap()
}

pub fn sent(batch: RecordBatch) -> Chunk {
    Chunk { source: "sent".into(), batch, places: Places::Rows { before: 0 } }
}

pub fn parquet_with(batch: &RecordBatch, properties: WriterProperties) -> Vec<u8> {
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties)).unwrap();
    writer.write(batch).unwrap();
    writer.into_inner().unwrap()
}

pub fn parquet(batch: &RecordBatch) -> Vec<u8> {
    parquet_with(batch, WriterProperties::default())
}

pub fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

pub fn zip(files: &[(impl AsRef<str>, impl AsRef<[u8]>)]) -> Vec<u8> {
    let mut writer = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in files {
        writer.start_file(name.as_ref(), SimpleFileOptions::default()).unwrap();
        writer.write_all(bytes.as_ref()).unwrap();
    }
    writer.finish().unwrap().into_inner()
}

/// Loads `file` with each byte damaged in turn. Each load may succeed or be refused, but must not panic.
pub fn assert_survives_damage(name: &str, file: &[u8]) {
    for position in 0..file.len() {
        for mask in [0x01, 0x10, 0xff] {
            let mut damaged = file.to_vec();
            damaged[position] ^= mask;
            assert!(load(name, damaged).err().is_none_or(|error| error.is_input()), "byte {position} ^ {mask}");
        }
    }
}
