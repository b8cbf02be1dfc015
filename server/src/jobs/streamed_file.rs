//! Reads a stored file as its pieces arrive from the store, without making a local copy.

use std::io::{self, Read};

use backsight_intake::ReadAt;
use backsight_store::{Content, Store};
use bytes::Bytes;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

/// A stored file that is downloaded piece by piece as it is read. A read blocks until its piece arrives or `stop` is
/// cancelled. Reading at an offset before the current piece restarts the download from the beginning.
///
/// A store error is converted to a plain I/O error, which loses the error's kind. So use this type only if the caller
/// falls back to another way of reading the file when a read fails.
pub(super) struct StreamedFile {
    store: Store,
    content: Content,
    runtime: Handle,
    stop: CancellationToken,
    cursor: Mutex<Cursor>,
}

struct Cursor {
    /// The offset of `piece` in the file.
    start: u64,
    piece: Bytes,
    rest: BoxStream<'static, backsight_store::Result<Bytes>>,
}

impl Cursor {
    fn new(store: &Store, content: &Content) -> Self {
        Self { start: 0, piece: Bytes::new(), rest: store.contents().read(content) }
    }
}

impl StreamedFile {
    pub(super) fn new(store: &Store, content: &Content, runtime: &Handle, stop: CancellationToken) -> Self {
        let cursor = Mutex::new(Cursor::new(store, content));
        Self { store: store.clone(), content: content.clone(), runtime: runtime.clone(), stop, cursor }
    }
}

impl ReadAt for StreamedFile {
    fn read_at(&self, buffer: &mut [u8], position: u64) -> io::Result<usize> {
        let mut cursor = self.cursor.lock();
        if position < cursor.start {
            *cursor = Cursor::new(&self.store, &self.content);
        }
        while position >= cursor.start + cursor.piece.len() as u64 {
            let next = self.runtime.block_on(self.stop.run_until_cancelled(cursor.rest.try_next()));
            let Some(next) = next.ok_or_else(|| io::Error::other("the job has stopped"))?.map_err(io::Error::other)?
            else {
                return Ok(0);
            };
            cursor.start += std::mem::replace(&mut cursor.piece, next).len() as u64;
        }
        (&cursor.piece[(position - cursor.start) as usize..]).read(buffer)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.content.bytes())
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn reads_may_go_forward_and_back_over_the_ends_of_pieces() {
    use backsight_store::{ContentWriter, Location, Settings, Sizes};

    let folder = tempfile::tempdir().unwrap();
    let sizes = Sizes { content_piece_bytes: 3, ..Sizes::default() };
    let settings = Settings { sizes, ..Settings::default() };
    let store = Store::open_or_create(&Location::Folder(folder.path().into()), settings).await.unwrap();
    let files = backsight_store::Uncommitted::new(&store);
    let mut writer = ContentWriter::new(&files);
    writer.write("abcdefgh".into()).await.unwrap();
    let pieces =
        StreamedFile::new(&store, &writer.finish().await.unwrap(), &Handle::current(), CancellationToken::new());
    let read = move |position| {
        let mut buffer = [0; 9];
        let count = pieces.read_at(&mut buffer, position).unwrap();
        String::from_utf8(buffer[..count].to_vec()).unwrap()
    };
    let reads = tokio::task::spawn_blocking(|| [1, 7, 8, 6, 0, 20, 3].map(read)).await.unwrap();
    assert_eq!(reads, ["bc", "h", "", "gh", "abc", "", "def"]);
}
