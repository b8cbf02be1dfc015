//! `backsight oppset reassemble`: joins a simulation kernel's results, which are keyed by ids local to each batch, to
//! the global keys. It reads only local files, and needs no store.

use std::io::BufReader;
use std::path::{Path, PathBuf};

use arrow::array::{AsArray, Int64Array, RecordBatch};
use arrow::compute::concat_batches;
use arrow::datatypes::{Field, Int64Type};
use backsight_intake::{Input, Pick, ReadAs, ReadOptions, TableReader, common_schema};
use backsight_oppset::{npz, reassemble};
use backsight_output::{Format, Output};
use backsight_store::table::{fit_batch, storable_schema};
use clap::Args;
use itertools::Itertools;

use crate::cli::reading::ReadFlags;
use crate::cli::{count, note};
use crate::{Error, Result};

const BY_ORDER: &[&str] = &["local_oppset_id", "local_order_idx"];
const BY_ROW: &[&str] = &["batch_row"];

#[derive(Args)]
pub(in crate::cli) struct Reassemble {
    /// The folder that `oppset index` filled
    #[arg(value_name = "DIR")]
    index: PathBuf,
    /// One file for each batch, in batch order, keyed by local_oppset_id and local_order_idx, or by batch_row
    #[arg(long, required = true, num_args = 1.., value_name = "FILE")]
    results: Vec<PathBuf>,
    /// The result: Parquet, unless its extension names CSV, JSON Lines or Arrow
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    reading: ReadFlags,
}

impl Reassemble {
    /// This blocks, so call it off the runtime's threads.
    pub(super) fn run(self) -> Result<()> {
        let folder = |number: usize| self.index.join(format!("batches/batch_{number:04}"));
        let batches = (1..).take_while(|number| folder(*number).is_dir()).count();
        if batches != self.results.len() {
            let index = self.index.display();
            let files = count(self.results.len(), "results file");
            return Err(Error::Mistake(match batches {
                0 => format!("{index} has no batches/batch_0001; give the folder that `oppset index` filled"),
                _ => format!("{index} has {batches} batches, and there are {files}; give one for each, in order"),
            }));
        }
        check_order(&self.results)?;
        let format = Format::of_extension(&self.out)?.unwrap_or(Format::Parquet);
        let options = self.reading.into();
        let mut joined = Vec::new();
        for (number, results) in (1..).zip(&self.results) {
            joined.extend(
                join(&folder(number), results, &options)?.into_iter().map(|batch| (results.to_string_lossy(), batch)),
            );
        }

        // The column types of a file with no rows are only a guess, so ignore such files unless no file has rows.
        let telling = joined.iter().max_set_by_key(|(_, batch)| batch.num_rows() > 0);
        let schema = common_schema(&telling.iter().map(|(_, batch)| batch.schema()).collect_vec());
        let schema =
            storable_schema(schema.as_deref().ok_or_else(|| Error::Mistake("every results file is empty".into()))?)?;
        let fitted = joined.into_iter().filter(|(_, batch)| batch.num_rows() > 0);
        let fitted: Vec<_> =
            fitted.map(|(file, batch)| fit_batch(&batch, &schema, &file, |_| file.to_string())).try_collect()?;
        let mut output = Output::open(format, Some(&self.out), schema)?;
        reassemble::sorted(&fitted).try_for_each(|batch| Result::<_>::Ok(output.write(&batch?)?))?;
        Ok(output.finish()?)
    }
}

/// Refuses consecutively numbered files that are given out of order, as when a shell's glob puts 10 before 2.
fn check_order(results: &[PathBuf]) -> Result<()> {
    let last_number = |path: &PathBuf| {
        let name = path.to_string_lossy();
        name.rsplit(|letter: char| !letter.is_ascii_digit()).find(|digits| !digits.is_empty())?.parse::<u64>().ok()
    };
    let numbers = results.iter().map(last_number).collect::<Option<Vec<_>>>().unwrap_or_default();
    let are_consecutive = numbers.iter().sorted().tuple_windows().all(|(one, next)| next - one == 1);
    match numbers.iter().tuple_windows().position(|(one, next)| next < one).filter(|_| are_consecutive) {
        Some(at) => Err(Error::Mistake(format!(
            "{} comes before {}, and results go to batches in the order given; pad their numbers with zeros, or list them in order",
            results[at].display(),
            results[at + 1].display()
        ))),
        None => Ok(()),
    }
}

/// Reads the `results` file for the batch of oppsets in `folder`, and replaces its batch-local keys with global keys.
/// If the file has columns, at least one `RecordBatch` is returned, even if the file has no rows.
fn join(folder: &Path, results: &Path, options: &ReadOptions) -> Result<Vec<RecordBatch>> {
    let input = Input::open(results)?;
    let columns = TableReader::of(input.try_clone()?, options)?.schema();
    let is_named = |field: &Field, name: &str| field.name().eq_ignore_ascii_case(name);
    let has = |keys: &&[&str]| keys.iter().all(|key| columns.fields().iter().any(|field| is_named(field, key)));
    let keys = match [BY_ORDER, BY_ROW].into_iter().filter(has).exactly_one() {
        Ok(keys) => keys,
        Err(_) if columns.fields().is_empty() => return Ok(Vec::new()),
        Err(_) => {
            return Err(Error::mistake(
                &input.name,
                "it must have either local_oppset_id and local_order_idx, or batch_row",
            ));
        }
    };
    let values = columns.fields().iter().filter(|field| !keys.iter().any(|key| is_named(field, key)));
    let picks = keys
        .iter()
        .map(|key| Pick::required(key, ReadAs::Int64))
        .chain(values.map(|field| Pick::required(field.name(), ReadAs::Any)));
    let reader = TableReader::pick(input, options, &picks.collect_vec())?;
    reader.notes().iter().for_each(note);

    let (frame, order_ids) = if keys == BY_ORDER { orders(folder)? } else { (rows(folder)?, Vec::new()) };
    let join = |batch: &RecordBatch, place: reassemble::Place| {
        let key = |at: usize| -> &Int64Array { batch.column(at).as_primitive() };
        let global = if keys == BY_ORDER {
            reassemble::by_order(&frame, &order_ids, [key(0), key(1)], place)?
        } else {
            reassemble::by_row(&frame, key(0), place)?
        };
        Ok(reassemble::with_values(&global, &batch.project(&(keys.len()..batch.num_columns()).collect_vec())?, place)?)
    };
    let none = join(&RecordBatch::new_empty(reader.schema()), &|_| results.display().to_string());
    let chunks =
        reader.map(|chunk| chunk.map_err(Error::from).and_then(|chunk| join(&chunk.batch, &|row| chunk.place(row))));
    [none].into_iter().chain(chunks).collect()
}

fn orders(folder: &Path) -> Result<(RecordBatch, Vec<i64>)> {
    let frame = read_frame(
        &folder.join("batch_oppset_index.parquet"),
        ["ord_start", "ord_end"].map(|name| Pick::required(name, ReadAs::Int64)),
    )?;
    let length = frame.column(4).as_primitive::<Int64Type>().values().last().map_or(0, |end| end.cast_unsigned());
    let arrays = Input::open(&folder.join("index_arrays.npz"))?;
    Ok((frame, npz::read_order_ids(&arrays.name, BufReader::new(arrays.file), length)?))
}

fn rows(folder: &Path) -> Result<RecordBatch> {
    read_frame(&folder.join("rows_with_index.parquet"), [Pick::optional("ping_id", ReadAs::Any)])
}

/// Reads the columns `global_oppset_id`, `date` and `sym` of an index file, and then the columns in `more`.
fn read_frame(path: &Path, more: impl IntoIterator<Item = Pick>) -> Result<RecordBatch> {
    let keys = [("global_oppset_id", ReadAs::Int64), ("date", ReadAs::Date), ("sym", ReadAs::Text)]
        .map(|(name, read_as)| Pick::required(name, read_as));
    let reader =
        TableReader::pick(Input::open(path)?, &ReadOptions::default(), &keys.into_iter().chain(more).collect_vec())?;
    let schema = reader.schema();
    if schema.fields().is_empty() {
        return Err(Error::mistake(path.display(), "it is empty"));
    }
    let batches: Vec<_> = reader.map_ok(|chunk| chunk.batch).try_collect()?;
    Ok(concat_batches(&schema, &batches)?)
}

#[test]
fn numbered_results_must_come_in_the_order_of_their_numbers() {
    let check = |names: Vec<String>| check_order(&names.into_iter().map(PathBuf::from).collect_vec());
    let names = (1..=10).map(|number| format!("run7/batch{number}.csv")).collect_vec();
    assert!(check(names.clone()).is_ok());
    let error = check(names.into_iter().sorted().collect()).unwrap_err().to_string();
    assert!(error.starts_with("run7/batch10.csv comes before run7/batch2.csv"), "{error}");
    assert!(check(["job83.csv", "job17.csv"].map(String::from).into()).is_ok());
}
