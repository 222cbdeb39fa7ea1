//! The console: a page, and the two documents that it polls. It can change nothing.

mod data;
mod shared;

use std::sync::Arc;

use axum::Router;
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::get;

use self::shared::Shared;
use crate::host::Host;
use crate::node::Node;

/// Nothing from elsewhere, nothing inline, and no way for a script to turn text into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'";

const SCRIPT: &str = "text/javascript; charset=utf-8";

macro_rules! asset {
    ($name:literal, $media_type:expr) => {
        (concat!("/console/", $name), $media_type, include_str!(concat!("assets/", $name)))
    };
}

const ASSETS: [(&str, &str, &str); 12] = [
    ("/", "text/html; charset=utf-8", include_str!("assets/index.html")),
    asset!("icon.svg", "image/svg+xml"),
    asset!("style.css", "text/css; charset=utf-8"),
    asset!("charts.js", SCRIPT),
    asset!("dom.js", SCRIPT),
    asset!("events.js", SCRIPT),
    asset!("format.js", SCRIPT),
    asset!("main.js", SCRIPT),
    asset!("map.js", SCRIPT),
    asset!("overview.js", SCRIPT),
    asset!("ranges.js", SCRIPT),
    asset!("transfers.js", SCRIPT),
];

pub(crate) fn routes(host: Arc<Host>) -> Router {
    let assets = ASSETS.into_iter().fold(Router::new(), |router, (path, media_type, text)| {
        router.route(path, get(async move || ([("content-type", media_type)], text)))
    });
    assets
        .route("/console/overview.json", document(host.clone(), data::overview))
        .route("/console/ranges.json", document(host, data::ranges))
        .layer(axum::middleware::map_response(async |response: Response| with_policy(response)))
}

fn document<F>(host: Arc<Host>, make: fn(Arc<Node>) -> F) -> axum::routing::MethodRouter
where
    F: Future<Output = Option<Vec<u8>>> + Send + 'static,
{
    let shared = Arc::new(Shared::default());
    get(async move || {
        let json = match host.node() {
            Ok(node) => {
                shared.get(make(node.clone())).await.ok_or("the console has too many slow readers".into())
            }
            Err(status) => Err(status.message().to_owned()),
        };
        match json {
            Ok(json) => ([("content-type", "application/json")], json).into_response(),
            Err(cause) => (StatusCode::SERVICE_UNAVAILABLE, cause).into_response(),
        }
    })
}

fn with_policy(mut response: Response) -> Response {
    for (name, value) in [
        ("content-security-policy", POLICY),
        ("x-content-type-options", "nosniff"),
        ("referrer-policy", "no-referrer"),
        ("cache-control", "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
