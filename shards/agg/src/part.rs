//! The Parquet file of a part. The same slices always give the same bytes, and the footer lists the slices.

use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch, UInt64Array};
use arrow::compute::{concat_batches, take_record_batch};
use arrow::datatypes::Int64Type;
use bytes::Bytes;
use itertools::Itertools;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::compute_leaves;
use parquet::basic::{Compression, Encoding};
use parquet::file::metadata::{KeyValue, ParquetMetaDataReader};
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

use crate::limits::GROUP_ROWS;
use crate::schema::{Kind, PART, ROW};
use crate::{AggError, Result, decimals};

const FOOTER_KEY: &str = "backsight.agg";

/// A slight overestimate of a real candle's size in a Parquet file, used to preallocate the buffer.
const ROW_BYTES: usize = 72;

/// The rows of a slice (one saved exchange response) that was parsed successfully.
#[derive(Debug)]
pub(crate) struct SliceRows {
    pub hash: String,
    pub rows: RecordBatch,
}

/// What a part holds. Both the part's footer and the agg manifest store this.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Contents {
    pub slice_hashes: Vec<String>,
    pub row_count: u64,
    pub min_open_time: Option<i64>,
    pub max_open_time: Option<i64>,
}

#[derive(Clone, Debug)]
pub(crate) struct PartFile {
    pub bytes: Bytes,
    pub checksum: String,
    pub contents: Contents,
}

pub(crate) fn checksum(bytes: &[u8]) -> String {
    format!("{:032x}", xxh3_128(bytes))
}

fn open_times(rows: &RecordBatch) -> &[i64] {
    rows.column(0).as_primitive::<Int64Type>().values()
}

/// Sorts rows stably by `open_time`. Batches that are already in order are not copied.
fn sorted(batches: Vec<RecordBatch>) -> Result<Vec<RecordBatch>> {
    if batches.iter().flat_map(open_times).is_sorted() {
        return Ok(batches);
    }
    let rows = concat_batches(&PART, &batches)?;
    drop(batches);
    let times = open_times(&rows);
    let order = (0..times.len()).sorted_by_key(|row| times[*row]).map(|row| row as u64);
    Ok(vec![take_record_batch(&rows, &UInt64Array::from_iter_values(order))?])
}

fn properties(contents: &Contents) -> Result<WriterProperties> {
    let footer = serde_json::to_string(contents).map_err(|error| AggError::unavailable("encode a footer", error))?;
    let all = WriterProperties::builder()
        .set_compression(Compression::SNAPPY)
        .set_statistics_enabled(EnabledStatistics::Chunk)
        .set_offset_index_disabled(true)
        .set_key_value_metadata(Some(vec![KeyValue::new(FOOTER_KEY.to_owned(), footer)]));
    let builder = ROW.into_iter().fold(all, |builder, (name, kind)| match kind {
        Kind::Text | Kind::Amount => builder,
        Kind::Time | Kind::Count => builder
            .set_column_dictionary_enabled(name.into(), false)
            .set_column_encoding(name.into(), Encoding::DELTA_BINARY_PACKED),
    });
    Ok(builder.build())
}

/// Cuts the rows into row groups of [`GROUP_ROWS`].
fn row_groups(batches: &[RecordBatch]) -> Vec<Vec<RecordBatch>> {
    let mut groups = Vec::<Vec<_>>::new();
    let mut room = 0;
    for rows in batches {
        let mut taken = 0;
        while taken < rows.num_rows() {
            if room == 0 {
                groups.push(Vec::new());
                room = GROUP_ROWS;
            }
            let count = room.min(rows.num_rows() - taken);
            groups.last_mut().into_iter().for_each(|group| group.push(rows.slice(taken, count)));
            taken += count;
            room -= count;
        }
    }
    groups
}

fn write(batches: &[RecordBatch], properties: WriterProperties) -> Result<Bytes> {
    let room = batches.iter().map(|rows| rows.num_rows() * ROW_BYTES).sum();
    let writer = ArrowWriter::try_new(Vec::with_capacity(room), Arc::clone(&PART), Some(properties))?;
    let (mut file, writers) = writer.into_serialized_writer()?;
    let columns = file.schema_descr().columns().to_vec();
    for (number, batches) in row_groups(batches).iter().enumerate() {
        let mut group = file.next_row_group()?;
        for (at, mut writer) in writers.create_column_writers(number)?.into_iter().enumerate() {
            let field = PART.field(at);
            let arrays = batches.iter().map(|rows| rows.column(at)).collect_vec();
            if matches!(ROW.get(at), Some((_, Kind::Amount))) {
                let (bytes, about) = decimals::chunk(Arc::clone(&columns[at]), &arrays)?;
                group.append_column(&bytes, about)?;
                continue;
            }
            for array in arrays {
                compute_leaves(field, array)?.iter().try_for_each(|leaf| writer.write(leaf))?;
            }
            writer.close()?.append_to_row_group(&mut group)?;
        }
        group.close()?;
    }
    Ok(file.into_inner()?.into())
}

impl PartFile {
    /// Encodes slices as one part. Blocks.
    pub(crate) fn encode(slices: Vec<SliceRows>) -> Result<Self> {
        let (slice_hashes, batches) = slices.into_iter().map(|slice| (slice.hash, slice.rows)).unzip();
        let batches = sorted(batches)?;
        let times = || batches.iter().flat_map(open_times).copied();
        let contents = Contents {
            slice_hashes,
            row_count: batches.iter().map(|rows| rows.num_rows() as u64).sum(),
            min_open_time: times().next(),
            max_open_time: times().next_back(),
        };
        let bytes = write(&batches, properties(&contents)?)?;
        Ok(Self { checksum: checksum(&bytes), bytes, contents })
    }

    /// Reads the footer of a file that [`Self::encode`] made. Returns `None` for any other file.
    pub(crate) fn decode(bytes: Bytes) -> Option<Self> {
        let footer = ParquetMetaDataReader::new().parse_and_finish(&bytes).ok()?;
        let entry = footer.file_metadata().key_value_metadata()?.iter().find(|entry| entry.key == FOOTER_KEY)?;
        Some(Self { contents: serde_json::from_str(entry.value.as_ref()?).ok()?, checksum: checksum(&bytes), bytes })
    }
}

#[test]
fn amounts_and_their_bounds_read_back_across_row_groups() {
    use arrow::array::Decimal128Array;
    use arrow::datatypes::Decimal128Type;
    use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
    use parquet::arrow::arrow_reader::statistics::StatisticsConverter;

    let slice = |start: i64| {
        let row = |n: i64| format!(r#"[{n},"{}","1e29","1","1","0.00000001",{n},"1",1,"1","1","0"]"#, n - 5);
        let text = format!(r#"{{"data":[{}]}}"#, (start..start + 20_000).map(row).join(","));
        SliceRows { rows: crate::response::parse(text.as_bytes()).unwrap().into_batch("a").unwrap(), hash: "a".into() }
    };
    let want = concat_batches(&PART, [&slice(0).rows, &slice(20_000).rows]).unwrap();
    let file = PartFile::encode(vec![slice(0), slice(20_000)]).unwrap();
    let reader = ParquetRecordBatchReaderBuilder::try_new(file.bytes).unwrap();

    let opens = StatisticsConverter::try_new("open", &PART, reader.parquet_schema()).unwrap();
    let groups = reader.metadata().row_groups();
    let whole = |bounds: &Decimal128Array| bounds.values().iter().map(|bound| bound / 100_000_000).collect_vec();
    assert_eq!(
        whole(opens.row_group_mins(groups).unwrap().as_primitive::<Decimal128Type>()),
        [-5, GROUP_ROWS as i128 - 5]
    );
    assert_eq!(
        whole(opens.row_group_maxes(groups).unwrap().as_primitive::<Decimal128Type>()),
        [GROUP_ROWS as i128 - 6, 39_994]
    );
    let read: Vec<_> = reader.build().unwrap().try_collect().unwrap();
    assert_eq!(concat_batches(&PART, &read).unwrap().columns(), want.columns());
}
