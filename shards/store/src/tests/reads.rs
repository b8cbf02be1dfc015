//! Scans and traversal steps, from images and from segments.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::AsArray;
use itertools::Itertools;
use rand::prelude::*;
use tokio::task::block_in_place;

use super::model::{Change, Key, Model, NODES, delete, edge, grow, load, put, read, read_columns};
use super::{TINY, World};
use crate::*;

const PLAIN: Accelerations = Accelerations { simd: false, filters: false, cache: false };

#[tokio::test(flavor = "multi_thread")]
async fn every_snapshot_matches_the_model_while_the_store_grows_under_any_cache() {
    for (seed, (shards, cache_bytes)) in (0..).zip([(1, 1 << 20), (3, 1 << 20), (7, 0), (3, 6_000), (2, 400)]) {
        let (_world, store) = World::new(shards, Sizes { cache_bytes, ..TINY }).await;
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut model = Model::default();
        for _ in 0..5 {
            grow(&store, &mut model, rng, 2).await;
            store.upkeep().maintain().await.unwrap();
            model.assert_matches(&store, Accelerations::default()).await;
        }
        model.assert_matches(&store, PLAIN).await;
        assert!(store.cache_use().0 <= cache_bytes + 400, "{:?}", store.cache_use());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn random_filters_pass_the_same_edges_in_scans_and_in_traversal_steps() {
    let (_world, store) = World::new(3, TINY).await;
    let rng = &mut StdRng::seed_from_u64(9);
    let mut model = Model::default();
    for _ in 0..25 {
        grow(&store, &mut model, rng, 1).await;
        let at = rng.random_range(1..=model.commits.len());
        let mut some = |pool: &[&str]| {
            let count = rng.random_range(1..=pool.len());
            rng.random_bool(0.4)
                .then(|| pool.choose_multiple(rng, count).map(|name| name.to_string()).collect::<BTreeSet<_>>())
        };
        let from = some(&NODES);
        let to = some(&NODES);
        let roles = some(&["", "r"]);
        let tags = some(&["1", "2"]);
        let least = rng.random_range(0..=at / 2);
        let visible = model.visible(at);
        let passes = |logseq: usize, key: &Key| {
            let (Some((a, tag, b)), role) = key else { return false };
            let tests = [(&from, a), (&to, b), (&roles, role), (&tags, &tag.to_string())];
            tests.iter().all(|(set, value)| set.as_ref().is_none_or(|set| set.contains(*value)))
                && logseq >= least
                && visible.get(key).is_some_and(|(newest, ..)| *newest == logseq)
        };
        let filter = Filter {
            visible_at: Some(Logseq(at as u64)),
            logseqs: Logseq(least as u64)..=Logseq::NEVER,
            tags: tags.as_ref().map(|tags| tags.iter().map(|tag| TypeTag(tag.parse().unwrap())).collect()),
            from: from.clone(),
            to: to.clone(),
            roles: roles.clone(),
        };
        let families = [Family::Edges, Family::ReverseEdges];
        for (accelerations, family) in [Accelerations::default(), PLAIN].into_iter().cartesian_product(families) {
            let reader = Reader::new(store.latest().await.unwrap(), accelerations);
            assert_eq!(read(&reader, &[family], Access::All, &filter).unwrap(), model.lines(at, passes), "{filter:?}");

            let bound_filter = reader.bind_filter(filter.clone()).unwrap();
            let mut steps = Vec::new();
            for (near, node) in NODES.iter().zip(reader.intern(&NODES).unwrap()) {
                let keyspace = family.in_shard(reader.shard_of(node));
                let mut reached = Vec::new();
                block_in_place(|| {
                    reader.expand(keyspace, &[node], &bound_filter, &Arc::default(), |far| reached.push(far))
                })
                .unwrap();
                reader.spell(&reached, |far| steps.push([near.to_string(), String::from_utf8(far.into()).unwrap()]));
            }
            let edges =
                visible.iter().filter(|(key, (logseq, ..))| passes(*logseq, key)).filter_map(|(key, _)| key.0.clone());
            let want = edges.map(|(from, _, to)| if family == Family::Edges { [from, to] } else { [to, from] });
            assert_eq!(steps.into_iter().sorted().collect_vec(), want.sorted().collect_vec(), "{filter:?}");
        }
    }
}

fn scan(reader: &Reader, filter: Filter, after: Option<Vec<u8>>) -> (Vec<Vec<u8>>, Arc<ReadProgress>) {
    let keyspace = Family::Artifacts.in_shard(ShardId(0));
    let bound_filter = reader.bind_filter(filter).unwrap();
    let work = Arc::default();
    let scan = Scan {
        keyspace,
        access: Access::All,
        bound_filter,
        columns: vec![Column::Position],
        ordered: true,
        after,
        expected_rows: None,
    };
    let batches = block_in_place(|| reader.scan(scan, &work).collect::<Result<Vec<_>>>()).unwrap();
    let positions = batches.iter().flat_map(|batch| batch.column(0).as_binary::<i32>().iter().flatten());
    (positions.map(<[u8]>::to_vec).collect(), work)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_scan_resumes_after_any_of_its_rows() {
    let (_world, store) = World::new(1, TINY).await;
    grow(&store, &mut Model::default(), &mut StdRng::seed_from_u64(3), 5).await;
    for accelerations in [Accelerations::default(), PLAIN] {
        let reader = Reader::new(store.latest().await.unwrap(), accelerations);
        let (all, _) = scan(&reader, Filter::default(), None);
        assert!(all.len() > 20);
        for (at, position) in all.iter().enumerate() {
            assert_eq!(scan(&reader, Filter::default(), Some(position.clone())).0, all[at + 1..]);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_look_up_reads_one_segment_and_many_look_ups_earn_an_image() {
    let (_world, store) = World::new(1, Sizes { segment_rows: 100, segment_bytes: 1 << 20, ..TINY }).await;
    for load_number in 0..4 {
        load(&store, &[(0..200).map(|n| put(&format!("{n:03}-{load_number}"), n)).collect()], false).await.unwrap();
    }
    let one = || Filter { from: Some(["150-2".to_owned()].into()), ..Filter::default() };
    let counts = |reader: &Reader| {
        let (rows, work) = scan(reader, one(), None);
        (rows.len(), work.segments_read(), work.segments_cached(), work.segments_pruned())
    };
    let snapshot = store.latest().await.unwrap();
    assert_eq!(counts(&Reader::new(snapshot.clone(), PLAIN)), (1, 4, 0, 4));
    let reader = Reader::new(snapshot, Accelerations::default());
    assert_eq!([counts(&reader), counts(&reader)], [(1, 1, 0, 7), (1, 0, 1, 7)]);
    assert!((0..50).any(|_| counts(&reader).0 == 1 && reader.is_warm(Family::Artifacts.in_shard(ShardId(0)))));
}

#[tokio::test(flavor = "multi_thread")]
async fn changes_leave_out_what_came_and_went_or_was_written_again_as_it_was() {
    let (_world, store) = World::new(2, TINY).await;
    let commits = [
        vec![put("same", 1), put("changed", 1), put("removed", 1), put("back", 1), edge("a", "b")],
        vec![put("same", 1), put("changed", 2), delete("back"), put("brief", 1), delete("never")],
        vec![
            put("changed", 3),
            delete("removed"),
            put("back", 1),
            delete("brief"),
            put("added", 1),
            Change(edge("a", "b").0, None),
        ],
    ];
    load(&store, &commits, false).await.unwrap();
    let reader = Reader::new(store.latest().await.unwrap(), Accelerations::default());
    let columns = [Column::Change, Column::NodeId, Column::Attrs, Column::PreviousAttrs];
    let families = [Family::Artifacts, Family::Edges];
    assert_eq!(
        read_columns(&reader, &families, Access::ChangesSince(Logseq(1)), &Filter::default(), &columns).unwrap(),
        [
            r#"added|added|{"v":1}|"#,
            r#"changed|changed|{"v":3}|{"v":1}"#,
            r#"removed|removed||{"v":1}"#,
            "removed|b||{}"
        ]
    );
}
