//! A naive model of a store, and the code that compares a real store with the model.

use std::collections::BTreeMap;
use std::ops::Bound::Unbounded;
use std::sync::Arc;

use arrow::array::AsArray;
use arrow::util::display::array_value_to_string;
use itertools::Itertools;
use rand::prelude::*;

use crate::*;

pub const NODES: [&str; 9] = ["a", "a\0", "aa", "b", "B", "é", "n1", "n2", "n3"];

/// The identity of a record. An artifact is `(None, id)`; an edge is `(Some((from, type, to)), role)`. These tuples
/// sort in the order in which the store returns the records of one commit.
pub type Key = (Option<(String, u32, String)>, String);

/// A write to one record. `Some` holds the new version's type tag and its value of the attribute `v`; `None` deletes
/// the record.
#[derive(Clone, Debug)]
pub struct Change(pub Key, pub Option<(u32, Option<i64>)>);

pub fn put(id: &str, v: i64) -> Change {
    Change((None, id.into()), Some((1, Some(v))))
}

pub fn delete(id: &str) -> Change {
    Change((None, id.into()), None)
}

pub fn edge(from: &str, to: &str) -> Change {
    Change((Some((from.into(), 7, to.into())), String::new()), Some((7, None)))
}

pub fn random_commits(rng: &mut StdRng, count: usize) -> Vec<Vec<Change>> {
    let change = |rng: &mut StdRng| {
        let [from, to] = [(); 2].map(|()| NODES.choose(rng).unwrap().to_string());
        let tag = rng.random_range(1..3);
        let role = ["", "", "r"].choose(rng).unwrap().to_string();
        let key = if rng.random_bool(0.5) { (None, from) } else { (Some((from, tag, to)), role) };
        Change(key, rng.random_bool(0.75).then(|| (tag, rng.random_bool(0.8).then(|| rng.random_range(-3..4)))))
    };
    (0..count).map(|_| (0..*[1, 2, 8, 30].choose(rng).unwrap()).map(|_| change(rng)).collect()).collect()
}

fn attrs(v: Option<i64>) -> String {
    v.map_or("{}".into(), |v| format!(r#"{{"v":{v}}}"#))
}

pub async fn load(store: &Store, commits: &[Vec<Change>], cascade: bool) -> Result<Logseq> {
    let mut load = store.committer().begin_load("", cascade)?;
    for commit in commits {
        for Change((ends, name), value) in commit {
            let (identity, tag) = match ends {
                Some((from, tag, to)) => (Identity::Edge { from, to, role: name }, *tag),
                None => (Identity::Artifact { id: name }, value.map_or(0, |(tag, _)| tag)),
            };
            let type_ref = TypeRef::Tag(TypeTag(tag));
            let attrs = attrs(value.and_then(|(_, v)| v));
            load.push(Record { identity, type_ref, delete: value.is_none(), attrs: &attrs, content: None })?;
        }
        load.end_commit();
    }
    Ok(load.commit().await?.logseq)
}

/// A type tag and an attribute, or `None` for a tombstone.
type Written = Option<(u32, Option<i64>)>;

#[derive(Clone, Default)]
pub struct Model {
    pub commits: Vec<BTreeMap<Key, Written>>,
}

impl Model {
    pub fn load(&mut self, commits: &[Vec<Change>], cascade: bool) {
        for changes in commits {
            let mut commit: BTreeMap<_, _> = changes.iter().map(|Change(key, value)| (key.clone(), *value)).collect();
            let is_deleted = |node: &String| cascade && commit.get(&(None, node.clone())) == Some(&None);
            let edges = self.visible(self.commits.len()).into_keys();
            let doomed =
                edges.filter(|(ends, _)| ends.as_ref().is_some_and(|(from, _, to)| is_deleted(from) || is_deleted(to)));
            for key in doomed.collect_vec() {
                commit.entry(key).or_insert(None);
            }
            self.commits.push(commit);
        }
    }

    /// The logseq, type and `v` of each visible record.
    pub fn visible(&self, at: usize) -> BTreeMap<Key, (usize, u32, Option<i64>)> {
        let versions = (1..).zip(&self.commits[..at]).flat_map(|(logseq, commit)| {
            commit.iter().map(move |(key, value)| (key.clone(), value.map(|(tag, v)| (logseq, tag, v))))
        });
        versions.collect::<BTreeMap<_, _>>().into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
    }

    /// The versions up to `at` for which `keep` returns true, formatted as [`read`] formats them.
    pub fn lines(&self, at: usize, keep: impl Fn(usize, &Key) -> bool) -> Vec<String> {
        let versions =
            (1..).zip(&self.commits[..at]).flat_map(|(logseq, commit)| commit.iter().map(move |row| (logseq, row)));
        versions
            .filter(|(logseq, (key, _))| keep(*logseq, key))
            .map(|(logseq, (key, value))| line(logseq, key, *value))
            .collect()
    }

    /// The entries of an index on `v:int desc` over type 1.
    pub fn index(&self, at: usize) -> Vec<String> {
        let entries = self.visible(at).into_iter().filter(|((ends, _), (_, tag, _))| ends.is_none() && *tag == 1);
        let entries = entries.sorted_by_key(|(_, (.., v))| std::cmp::Reverse(*v));
        entries.map(|(key, (logseq, tag, v))| line(logseq, &key, Some((tag, v)))).collect()
    }

    /// Compares every snapshot of the store with the model, through every family and any index named `by_v`.
    pub async fn assert_matches(&self, store: &Store, accelerations: Accelerations) {
        assert_eq!(store.latest().await.unwrap().logseq().0, self.commits.len() as u64);
        for at in 0..=self.commits.len() {
            let reader = Reader::new(store.snapshot(Logseq(at as u64)).await.unwrap(), accelerations);
            let visible = self.visible(at);
            let is_visible = |logseq, key: &Key| visible.get(key).is_some_and(|(newest, ..)| *newest == logseq);
            let only_visible = Filter { visible_at: Some(Logseq(at as u64)), ..Filter::default() };
            for edges in [Family::Edges, Family::ReverseEdges] {
                let read = |filter: &Filter| read(&reader, &[Family::Artifacts, edges], Access::All, filter).unwrap();
                assert_eq!(read(&Filter::default()), self.lines(at, |_, _| true), "{edges:?} at {at}");
                assert_eq!(read(&only_visible), self.lines(at, is_visible), "visible {edges:?} at {at}");
            }
            if let Ok(index) = reader.snapshot().index("by_v", Logseq::NEVER) {
                let keys = index.range(&[], Unbounded, Unbounded).unwrap();
                let read = |descending| {
                    let access = Access::Range { keys: keys.clone(), descending };
                    read(&reader, &[Family::Index(index.id)], access, &only_visible).unwrap()
                };
                assert_eq!(read(false), self.index(at), "the index at {at}");
                assert_eq!(read(true).into_iter().rev().collect_vec(), self.index(at), "the reversed index at {at}");
            }
        }
    }
}

fn line(logseq: usize, (ends, name): &Key, value: Option<(u32, Option<i64>)>) -> String {
    let attrs = value.map_or(String::new(), |(_, v)| attrs(v));
    match ends {
        Some((from, tag, to)) => format!("{logseq}|||{from}|{tag}|{to}|{name}|{attrs}"),
        None => format!("{logseq}|{name}|{}|||||{attrs}", value.map_or(String::new(), |(tag, _)| tag.to_string())),
    }
}

pub fn read(reader: &Reader, families: &[Family], access: Access, filter: &Filter) -> Result<Vec<String>> {
    use Column::*;
    read_columns(
        reader,
        families,
        access,
        filter,
        &[Logseq, ArtifactId, TypeTag, FromNode, EdgeType, ToNode, Role, Attrs],
    )
}

/// Scans families in every shard, checks the order of each scan, and merges them.
pub fn read_columns(
    reader: &Reader,
    families: &[Family],
    access: Access,
    filter: &Filter,
    columns: &[Column],
) -> Result<Vec<String>> {
    let descending = matches!(access, Access::Range { descending: true, .. });
    let order = if matches!(access, Access::Range { .. }) { Column::IndexKey } else { Column::Position };
    let mut rows = Vec::new();
    let bound_filter = reader.bind_filter(filter.clone())?;
    for (shard, family) in reader.snapshot().shards().iter().collect_vec().into_iter().cartesian_product(families) {
        let keyspace = family.in_shard(shard);
        let columns = [&[order], columns].concat();
        let access = access.clone();
        let bound_filter = Arc::clone(&bound_filter);
        let first = rows.len();
        let scan = Scan { keyspace, access, bound_filter, columns, ordered: true, after: None, expected_rows: Some(3) };
        for batch in tokio::task::block_in_place(|| reader.scan(scan, &Arc::default()).collect::<Result<Vec<_>>>())? {
            rows.extend((0..batch.num_rows()).map(|row| {
                let cells = batch.columns()[1..].iter().map(|column| array_value_to_string(column, row).unwrap());
                (batch.column(0).as_binary::<i32>().value(row).to_vec(), cells.collect_vec().join("|"))
            }));
        }
        assert!(rows[first..].is_sorted_by(|a, b| (a.0 < b.0) != descending), "{keyspace:?} is out of order");
    }
    rows.sort_by(|a, b| if descending { b.cmp(a) } else { a.cmp(b) });
    Ok(rows.into_iter().map(|(_, line)| line).collect())
}

/// Loads a random history into both the store and the model, in `loads` loads, some with cascading deletes. Creates the
/// index `by_v` along the way.
pub async fn grow(store: &Store, model: &mut Model, rng: &mut StdRng, loads: usize) {
    for _ in 0..loads {
        let count = rng.random_range(1..4);
        let cascade = rng.random_bool(0.3);
        let commits = random_commits(rng, count);
        load(store, &commits, cascade).await.unwrap();
        model.load(&commits, cascade);
        if rng.random_bool(0.5) && store.committer().create_index("by_v", "1", "v:int desc", false).await.is_ok() {
            model.commits.push(BTreeMap::new());
        }
    }
}
