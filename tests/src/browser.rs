//! Headless Chromium with one page, driven through its DevTools pipe. It can reach nothing but loopback.

use std::process::Stdio;

use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};
use tokio::time::timeout;

use crate::{PATIENCE, require, wait_for};

/// Chromium takes its orders on descriptor 3, answers on 4, and ends when they close.
const LAUNCH: &str = r#"exec chromium "$@" 3<&0 4>&1 </dev/null >/dev/null"#;
const FLAGS: [&str; 9] = [
    "--headless",
    "--remote-debugging-pipe",
    // Its sandbox refuses to run as root, and it opens only our own page.
    "--no-sandbox",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--window-size=1280,1600",
];

pub struct Browser {
    _process: Child,
    orders: ChildStdin,
    answers: BufReader<ChildStdout>,
    last_id: u64,
    session: Option<Value>,
    /// Uncaught exceptions, failed requests and breaches of the page's policy.
    pub errors: Vec<Value>,
    _profile: TempDir,
}

impl Browser {
    pub async fn open(url: &str) -> Self {
        let profile = TempDir::new().unwrap();
        let mut process = Command::new("sh")
            .args(["-c", LAUNCH, "sh"])
            .args(FLAGS)
            .arg(format!("--user-data-dir={}", profile.path().display()))
            .env("TMPDIR", profile.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let (orders, answers) =
            (process.stdin.take().unwrap(), BufReader::new(process.stdout.take().unwrap()));
        let mut browser = Self {
            _process: process,
            orders,
            answers,
            last_id: 0,
            session: None,
            errors: Vec::new(),
            _profile: profile,
        };
        let page = browser.call("Target.createTarget", json!({"url": "about:blank"})).await;
        let attach = json!({"targetId": page["targetId"], "flatten": true});
        browser.session = Some(browser.call("Target.attachToTarget", attach).await["sessionId"].take());
        for domain in ["Runtime.enable", "Log.enable"] {
            browser.call(domain, json!({})).await;
        }
        browser.call("Page.navigate", json!({"url": url})).await;
        browser
    }

    async fn call(&mut self, method: &str, params: Value) -> Value {
        self.last_id += 1;
        let mut order = json!({"id": self.last_id, "method": method, "params": params});
        if let Some(session) = &self.session {
            order["sessionId"] = session.clone();
        }
        let _ = self.orders.write_all(format!("{order}\0").as_bytes()).await;
        loop {
            let mut bytes = Vec::new();
            timeout(PATIENCE, self.answers.read_until(0, &mut bytes))
                .await
                .expect("Chromium answers")
                .unwrap();
            assert!(bytes.pop().is_some(), "Chromium is missing or has ended; `make test` installs it");
            let mut message: Value = serde_json::from_slice(&bytes).unwrap();
            if message["id"] == self.last_id {
                assert!(message["error"].is_null(), "{method}: {message}");
                return message["result"].take();
            }
            if message["method"] == "Runtime.exceptionThrown"
                || message["params"]["entry"]["level"] == "error"
            {
                self.errors.push(message);
            }
        }
    }

    /// The value of a JavaScript expression, or the text of what it throws.
    pub async fn evaluate(&mut self, expression: &str) -> Value {
        let mut outcome =
            self.call("Runtime.evaluate", json!({"expression": expression, "returnByValue": true})).await;
        let field = if outcome["result"]["subtype"] == "error" { "description" } else { "value" };
        outcome["result"][field].take()
    }

    pub async fn count(&mut self, selector: &str) -> u64 {
        self.evaluate(&format!("document.querySelectorAll({}).length", json!(selector)))
            .await
            .as_u64()
            .unwrap()
    }

    /// Waits until the text of some element that the selector finds contains all the parts.
    pub async fn wait_for_text(&mut self, selector: &str, parts: &[&str]) {
        let texts =
            format!("[...document.querySelectorAll({})].map((found) => found.textContent)", json!(selector));
        let has_parts = |text: &Value| parts.iter().all(|part| text.as_str().unwrap().contains(part));
        wait_for(&format!("{selector} shows {parts:?}"), async || {
            require(self.evaluate(&texts).await, |texts| {
                texts.as_array().is_some_and(|texts| texts.iter().any(has_parts))
            })
        })
        .await;
    }

    /// Clicks the middle of an element with the mouse.
    pub async fn click(&mut self, selector: &str) {
        let middle = format!(
            "{{ const found = document.querySelector({}); found.scrollIntoView({{block: 'nearest'}});
                const box = found.getBoundingClientRect(); [box.x + box.width / 2, box.y + box.height / 2] }}",
            json!(selector)
        );
        let middle = self.evaluate(&middle).await;
        for kind in ["mouseMoved", "mousePressed", "mouseReleased"] {
            let event =
                json!({"type": kind, "x": middle[0], "y": middle[1], "button": "left", "clickCount": 1});
            self.call("Input.dispatchMouseEvent", event).await;
        }
    }

    pub async fn type_into(&mut self, selector: &str, text: &str) {
        self.click(selector).await;
        self.call("Input.insertText", json!({"text": text})).await;
    }
}
