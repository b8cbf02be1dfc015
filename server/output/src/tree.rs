//! Draws the edges of a traversal as a tree.
//!
//! ```text
//! report
//! ├─→ model  [uses, input]
//! │   └─→ data  [uses]
//! └─← slides  [7]
//! ```
//!
//! Each edge is drawn as one line, indented under whichever of its two nodes the traversal reached first. The arrow
//! shows the edge's direction. A node's own edges are listed only once, under the first line that reaches the node by a
//! shortest path. Siblings are sorted by name.

use std::collections::HashMap;
use std::io::{self, Write};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Int64Type};

use crate::{OutputError, escape_controls};

/// The most levels of indentation. A deeper line states its depth instead.
const INDENTED_LEVELS: usize = 24;

/// The index of the start node in `Tree::nodes`.
const START: usize = 0;

/// The edges of one traversal. They arrive in any order, so all are held until they are drawn.
pub struct Tree {
    nodes: Vec<Node>,
    positions: HashMap<Arc<str>, usize>,
}

struct Node {
    name: Arc<str>,
    /// The node's distance from the start: the smallest `depth` among the edges that reach the node.
    distance: i64,
    edges: Vec<Edge>,
}

struct Edge {
    far: usize,
    depth: i64,
    is_backward: bool,
    label: Box<str>,
}

impl Tree {
    /// A tree with only its root.
    pub fn new(start: &str) -> Self {
        let mut tree = Self { nodes: Vec::new(), positions: HashMap::new() };
        tree.position(start);
        tree.nodes[START].distance = i64::MIN;
        tree
    }

    /// Adds edges from the columns `from_node`, `to_node`, `node_id`, `depth`, `edge_type`, `type_name` and `role`.
    pub fn push(&mut self, batch: &RecordBatch) -> Result<(), OutputError> {
        let text = |name| required(batch, name, &DataType::Utf8).map(|array| array.as_string::<i32>().clone());
        let number =
            |name| required(batch, name, &DataType::Int64).map(|array| array.as_primitive::<Int64Type>().clone());
        let optional = |name| column(batch, name, &DataType::Utf8).map(|array| array.as_string::<i32>().clone());
        let from = text("from_node")?;
        let to = text("to_node")?;
        let reached = text("node_id")?;
        let depths = number("depth")?;
        let tags = number("edge_type")?;
        let type_names = optional("type_name")?;
        let roles = optional("role")?;

        for (row, (type_name, role)) in type_names.iter().zip(&roles).enumerate() {
            let is_backward = reached.value(row) != to.value(row);
            let from = self.position(from.value(row));
            let to = self.position(to.value(row));
            let (near, far) = if is_backward { (to, from) } else { (from, to) };
            let mut label = type_name.map_or_else(|| tags.value(row).to_string(), str::to_owned);
            if let Some(role) = role.filter(|role| !role.is_empty()) {
                label.extend([", ", role]);
            }
            let depth = depths.value(row);
            self.nodes[far].distance = self.nodes[far].distance.min(depth);
            self.nodes[near].edges.push(Edge { far, depth, is_backward, label: label.into() });
        }
        Ok(())
    }

    /// Draws the tree. Edges that are not connected to the start, as in a later page of results, follow under their own
    /// roots.
    pub fn render(&self, out: &mut impl Write) -> Result<(), OutputError> {
        let mut out = io::BufWriter::new(out);
        let mut expanded = vec![false; self.nodes.len()];
        self.draw(START, &mut expanded, &mut out)?;

        let mut strays: Vec<usize> =
            (0..self.nodes.len()).filter(|&node| !expanded[node] && !self.nodes[node].edges.is_empty()).collect();
        strays.sort_by_cached_key(|&node| {
            (self.nodes[node].edges.iter().map(|edge| edge.depth).min(), &self.nodes[node].name)
        });
        for root in strays {
            if !expanded[root] {
                self.draw(root, &mut expanded, &mut out)?;
            }
        }
        Ok(out.flush()?)
    }

    fn draw(&self, root: usize, expanded: &mut [bool], out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "{}", escape_controls(&self.nodes[root].name))?;
        expanded[root] = true;
        // For each open level, the edges that are still to draw. Recursion would overflow the stack on a long chain.
        let mut levels = vec![self.sorted_edges(root)];
        while let Some(level) = levels.last_mut() {
            let Some(edge) = level.next() else {
                levels.pop();
                continue;
            };
            let branch = if level.len() == 0 { '└' } else { '├' };
            for outer in &levels[..levels.len().min(INDENTED_LEVELS) - 1] {
                out.write_all(if outer.len() == 0 { "    " } else { "│   " }.as_bytes())?;
            }
            let far = &self.nodes[edge.far];
            let arrow = if edge.is_backward { '←' } else { '→' };
            write!(out, "{branch}─{arrow} {}  [{}]", escape_controls(&far.name), escape_controls(&edge.label))?;
            if levels.len() > INDENTED_LEVELS {
                write!(out, "  (depth {})", edge.depth)?;
            }
            if far.edges.is_empty() {
                writeln!(out)?;
            } else if expanded[edge.far] {
                writeln!(out, "  (see above)")?;
            } else if edge.depth > far.distance {
                writeln!(out, "  (see below)")?;
            } else {
                writeln!(out)?;
                expanded[edge.far] = true;
                levels.push(self.sorted_edges(edge.far));
            }
        }
        Ok(())
    }

    fn sorted_edges(&self, node: usize) -> std::vec::IntoIter<&Edge> {
        let mut edges: Vec<&Edge> = self.nodes[node].edges.iter().collect();
        edges.sort_by_key(|edge| (edge.is_backward, &self.nodes[edge.far].name, &edge.label));
        edges.into_iter()
    }

    fn position(&mut self, name: &str) -> usize {
        if let Some(&position) = self.positions.get(name) {
            return position;
        }
        let name: Arc<str> = name.into();
        self.positions.insert(name.clone(), self.nodes.len());
        self.nodes.push(Node { name, distance: i64::MAX, edges: Vec::new() });
        self.nodes.len() - 1
    }
}

fn column(batch: &RecordBatch, name: &str, data_type: &DataType) -> Result<ArrayRef, OutputError> {
    let array = batch.column_by_name(name);
    let array = array.ok_or_else(|| OutputError::Encode(format!("a tree needs the column {name}")))?;
    Ok(cast_with_options(array, data_type, &CastOptions { safe: false, ..CastOptions::default() })?)
}

fn required(batch: &RecordBatch, name: &str, data_type: &DataType) -> Result<ArrayRef, OutputError> {
    let array = column(batch, name, data_type)?;
    if array.null_count() > 0 {
        return Err(OutputError::Encode(format!("a tree needs {name} in every row")));
    }
    Ok(array)
}
