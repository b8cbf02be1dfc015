//! What happens at the destination.

use std::fs;
use std::path::Path;

use arrow::array::{Int64Array, RecordBatch, StringArray};

use super::single;
use crate::{Format, Output, OutputError};

fn batch() -> RecordBatch {
    single(Int64Array::from(vec![1]))
}

fn started(format: Format, path: &Path) -> Result<Output, OutputError> {
    let mut output = Output::open(format, Some(path), batch().schema())?;
    output.write(&batch())?;
    Ok(output)
}

#[test]
fn output_can_move_between_threads() {
    fn is_send<T: Send>() {}
    is_send::<Output>();
}

#[test]
fn file_changes_only_at_finish_and_a_drop_leaves_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("out");
    fs::write(&path, "old").unwrap();
    for format in Format::ALL {
        drop(started(format, &path).unwrap());
    }
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);

    let output = started(Format::Csv, &path).unwrap();
    assert_eq!(fs::read_to_string(&path).unwrap(), "old");
    output.finish().unwrap();
    assert_eq!(fs::read_to_string(&path).unwrap(), "v\n1\n");
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
}

#[test]
fn result_with_a_failed_write_is_never_put_in_place() {
    let folder = tempfile::tempdir().unwrap();
    let mut output = started(Format::Arrow, &folder.path().join("out")).unwrap();
    assert!(!output.write(&single(StringArray::from(vec!["other type"]))).unwrap_err().is_input());
    assert!(matches!(output.finish(), Err(OutputError::Incomplete)));
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
fn path_that_cannot_be_a_file_is_the_callers_mistake() {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("folder")).unwrap();
    fs::write(folder.path().join("file"), "").unwrap();
    for name in ["missing/out", "folder", "new/", "file/out", &"n".repeat(300)] {
        let error = started(Format::Csv, &folder.path().join(name)).err().unwrap();
        assert!(error.is_input(), "{error}");
    }
}

#[test]
fn table_is_written_page_by_page() {
    let folder = tempfile::tempdir().unwrap();
    let mut output = started(Format::Table, &folder.path().join("out")).unwrap();
    output.write(&single(Int64Array::from_iter_values(0..1500))).unwrap();
    let staged = fs::read_dir(&folder).unwrap().next().unwrap().unwrap();
    assert!(staged.metadata().unwrap().len() > 0);
}

#[cfg(unix)]
mod unix {
    use std::io::Read;
    use std::os::fd::AsRawFd;
    use std::os::unix::fs::{FileTypeExt, PermissionsExt, symlink};
    use std::path::PathBuf;

    use super::*;

    fn path_of(descriptor: &impl AsRawFd) -> PathBuf {
        format!("/dev/fd/{}", descriptor.as_raw_fd()).into()
    }

    #[test]
    fn replaced_file_keeps_its_links_and_permissions() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("file");
        let link = folder.path().join("link");
        fs::write(&file, "old").unwrap();
        fs::set_permissions(&file, fs::Permissions::from_mode(0o640)).unwrap();
        symlink("file", &link).unwrap();
        started(Format::Csv, &link).unwrap().finish().unwrap();
        assert!(link.is_symlink());
        assert_eq!(fs::read_to_string(&file).unwrap(), "v\n1\n");
        assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o640);
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn terminal_gets_no_binary_format() {
        // Opening this makes a new pseudo-terminal.
        let open = |format| Output::open(format, Some(Path::new("/dev/ptmx")), batch().schema());
        assert!(open(Format::Table).is_ok());
        for format in [Format::Parquet, Format::Arrow] {
            assert!(matches!(open(format), Err(OutputError::BinaryOnTerminal(_))));
        }
    }

    #[test]
    fn fifo_is_written_directly() {
        let folder = tempfile::tempdir().unwrap();
        let fifo = folder.path().join("fifo");
        assert!(std::process::Command::new("mkfifo").arg(&fifo).status().unwrap().success());
        std::thread::scope(|scope| {
            let reader = scope.spawn(|| fs::read_to_string(&fifo).unwrap());
            started(Format::Csv, &fifo).unwrap().finish().unwrap();
            assert_eq!(reader.join().unwrap(), "v\n1\n");
        });
        assert!(fs::metadata(&fifo).unwrap().file_type().is_fifo());
    }

    #[test]
    fn file_behind_a_descriptor_is_not_replaced() {
        let file = tempfile::NamedTempFile::new().unwrap();
        started(Format::Csv, &path_of(&file)).unwrap().finish().unwrap();
        let mut seen = String::new();
        file.as_file().read_to_string(&mut seen).unwrap();
        assert_eq!(seen, "v\n1\n");
    }

    #[test]
    fn closed_pipe_is_recognised_in_every_format() {
        // Write more than a pipe's buffer holds, because a process forked by another test may keep the read end open
        // for a moment, and a small write would then succeed.
        let rows = single(Int64Array::from_iter_values((0..50_000).map(|n| n * 1_000_003)));
        for format in Format::ALL {
            let (reader, writer) = std::io::pipe().unwrap();
            let mut output = Output::open(format, Some(&path_of(&writer)), rows.schema()).unwrap();
            drop(reader);
            let error = output.write(&rows).and_then(|()| output.finish()).unwrap_err();
            assert!(error.is_closed_pipe() && !error.is_input(), "{format}: {error}");
        }
    }
}

#[test]
fn arrow_has_a_footer_only_under_the_extensions_of_its_files() {
    let folder = tempfile::tempdir().unwrap();
    let batch = batch();
    for (name, has_footer) in [("a.arrow", true), ("a.feather", true), ("a.arrows", false), ("a", false)] {
        let path = folder.path().join(name);
        let mut output = Output::open(Format::Arrow, Some(&path), batch.schema()).unwrap();
        output.write(&batch).and_then(|()| output.finish()).unwrap();
        let read = arrow::ipc::reader::FileReader::try_new(std::fs::File::open(path).unwrap(), None);
        assert_eq!(read.ok().map(|mut batches| batches.next().unwrap().unwrap()), has_footer.then(|| batch.clone()));
    }
}
