//! The page's files, which are part of the binary.

use axum::Router;
use axum::routing::get;
use http::header::CONTENT_TYPE;

use crate::node::Node;

const CSS: &str = "text/css; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

const FILES: [(&str, &str, &str); 12] = [
    ("/", "text/html; charset=utf-8", include_str!("assets/index.html")),
    ("/assets/icon.svg", "image/svg+xml", include_str!("assets/icon.svg")),
    ("/assets/page.css", CSS, include_str!("assets/page.css")),
    ("/assets/picture.css", CSS, backsight_lineage::picture::STYLE),
    ("/assets/address.js", SCRIPT, include_str!("assets/address.js")),
    ("/assets/api.js", SCRIPT, include_str!("assets/api.js")),
    ("/assets/canvas.js", SCRIPT, include_str!("assets/canvas.js")),
    ("/assets/details.js", SCRIPT, include_str!("assets/details.js")),
    ("/assets/dom.js", SCRIPT, include_str!("assets/dom.js")),
    ("/assets/main.js", SCRIPT, include_str!("assets/main.js")),
    ("/assets/search.js", SCRIPT, include_str!("assets/search.js")),
    ("/assets/timeline.js", SCRIPT, include_str!("assets/timeline.js")),
];

pub(super) fn router() -> Router<Node> {
    let add = |router: Router<Node>, (path, kind, text): (&str, &'static str, &'static str)| {
        router.route(path, get(move || async move { ([(CONTENT_TYPE, kind)], text) }))
    };
    FILES.into_iter().fold(Router::new(), add)
}
