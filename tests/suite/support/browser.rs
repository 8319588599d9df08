//! A client that keeps cookies and follows redirects, as a browser's tab does.

use std::cell::RefCell;
use std::collections::BTreeMap;

use url::Url;

use super::{Call, Gateway, Reply};

/// The gateway's `public_url`. The browser leads this name to the gateway's address.
pub const SHOP: &str = "http://shop.test";

pub struct Browser<'a> {
    pub gateway: &'a Gateway,
    pub cookies: RefCell<BTreeMap<String, String>>,
}

impl<'a> Browser<'a> {
    pub fn new(gateway: &'a Gateway) -> Self {
        Self { gateway, cookies: RefCell::default() }
    }

    /// A browser that has been through the login.
    pub async fn logged_in(gateway: &'a Gateway) -> Self {
        let browser = Self::new(gateway);
        let reply = browser.visit("/").await;
        assert!(reply.real_token().is_some(), "{reply:?}");
        browser
    }

    /// A request with the cookies, but with nothing that marks a navigation.
    pub fn call(&self, method: &str, url: &str) -> Call {
        let url = Url::parse(SHOP).unwrap().join(url).unwrap();
        let target = &url[url::Position::BeforePath..url::Position::AfterQuery];
        if url.origin().ascii_serialization() != SHOP {
            return Call::new(url.authority(), method, target);
        }
        let cookies: Vec<_> =
            self.cookies.borrow().iter().map(|(name, value)| format!("{name}={value}")).collect();
        let call = self.gateway.call(method, target).header("host", "shop.test");
        if cookies.is_empty() { call } else { call.header("cookie", cookies.join("; ")) }
    }

    /// One navigation, whose redirect is not followed.
    pub async fn step(&self, url: &str) -> Reply {
        self.keep_cookies(self.call("GET", url).header("sec-fetch-mode", "navigate").await)
    }

    pub fn keep_cookies(&self, reply: Reply) -> Reply {
        for cookie in reply.headers.get_all("set-cookie").iter().map(|value| value.to_str().unwrap()) {
            let (name, value) = cookie.split(';').next().unwrap().split_once('=').unwrap();
            match value {
                "" => self.cookies.borrow_mut().remove(name),
                _ => self.cookies.borrow_mut().insert(name.into(), value.into()),
            };
        }
        reply
    }

    pub async fn visit(&self, url: &str) -> Reply {
        let mut reply = self.step(url).await;
        for _ in 0..20 {
            let Some(next) = reply.header("location") else { return reply };
            reply = self.step(next).await;
        }
        panic!("the redirects never end");
    }

    /// Follows redirects up to the first URL that contains `text`, and gives that without opening it.
    pub async fn until(&self, url: &str, text: &str) -> String {
        let mut url = url.to_owned();
        loop {
            let reply = self.step(&url).await;
            url = reply.header("location").unwrap_or_else(|| panic!("no {text} after {reply:?}")).to_owned();
            if url.split('?').next().unwrap().contains(text) {
                return url;
            }
        }
    }

    pub fn reference(&self) -> String {
        self.cookies.borrow()["reftoken"].clone()
    }

    pub fn has_session_cookie(&self) -> bool {
        self.cookies.borrow().contains_key("reftoken")
    }
}

/// A parameter of a URL's query; empty if there is none.
pub fn parameter(url: &str, name: &str) -> String {
    let pairs = form_urlencoded::parse(url.split_once('?').unwrap_or_default().1.as_bytes());
    pairs.into_owned().find(|(given, _)| given == name).unwrap_or_default().1
}
