//! What one user asks for: mostly small reads, some writes and files, and now and then a refusal.

use bytes::Bytes;
use fastrand::Rng;
use http::header::SET_COOKIE;
use http::request::Builder;
use http::{HeaderMap, StatusCode};

use crate::Result;
use crate::app::FILLER;
use crate::client::Client;
use crate::issuer::Issuer;

const BROWSER_HEADERS: [(&str, &str); 9] = [
    ("User-Agent", "Mozilla/5.0 (Macintosh; Intel Mac OS X 14.6; rv:143.0) Gecko/20100101 Firefox/143.0"),
    ("Accept", "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8"),
    ("Accept-Language", "fr-CH,fr;q=0.8,en;q=0.5"),
    ("Accept-Encoding", "gzip, deflate, br"),
    ("Referer", "https://shop.example/catalogue"),
    ("Sec-Fetch-Dest", "document"),
    ("Sec-Fetch-Mode", "navigate"),
    ("Sec-Fetch-Site", "same-origin"),
    ("Priority", "u=0, i"),
];
const OTHER_COOKIES: [&str; 3] =
    ["lang=fr", "visitor=8c1f0b7e-52d4-4f0a-b6f1-3e9a7d20c455", "basket=3%7C17%7C204"];

pub struct User {
    random: Rng,
    token: String,
    reference: String,
    cookie: String,
}

impl User {
    pub fn new(number: u64, issuer: &Issuer) -> Result<Self> {
        let (reference, cookie) = Default::default();
        Ok(Self { random: Rng::with_seed(number), token: issuer.token(number)?, reference, cookie })
    }

    pub async fn log_in(&mut self, client: &mut Client) -> Result<()> {
        let headers =
            client.send(client.request("POST", "/login"), self.token.clone().into(), StatusCode::OK).await?;
        self.reference = text(&headers, "Reftoken-Ref-Token")?.to_owned();
        self.cookie = text(&headers, SET_COOKIE.as_str())?.split(';').next().unwrap_or_default().to_owned();
        Ok(())
    }

    pub async fn log_out(&mut self, client: &mut Client) -> Result<()> {
        let request = self.as_browser(client, client.request("POST", "/logout"));
        client.send(request, Bytes::new(), StatusCode::OK).await.map(drop)
    }

    pub async fn do_something(&mut self, client: &mut Client) -> Result<()> {
        let random = &mut self.random;
        let (method, path, upload, reply) = match random.u32(..100) {
            0 => {
                let request = client.request("GET", "/orders");
                return client.send(request, Bytes::new(), StatusCode::UNAUTHORIZED).await.map(drop);
            }
            1 => ("GET", "/assets/video.mp4", 0, random.usize(200_000..FILLER.len())),
            2..8 => ("GET", "/assets/app.js", 0, random.usize(10_000..100_000)),
            8..12 => ("PUT", "/photos/7", random.usize(5_000..80_000), 40),
            12..24 => ("POST", "/cart/items", random.usize(20..2_000), 200),
            24..30 => ("GET", "/feed", 0, random.usize(1_000..20_000)),
            30..36 => ("GET", "/search", 0, random.usize(500..8_000)),
            _ => ("GET", "/v2/products/118", 0, random.usize(10..3_000)),
        };
        let target = if reply < 1_000 { path.to_owned() } else { format!("{path}?size={reply}") };
        let request = client.request(method, &target);
        let request = match random.u32(..3) {
            0 => self.as_browser(client, request),
            1 => request.header("Reftoken-Ref-Token", &self.reference),
            _ => request.header("Authorization", format!("Bearer {}", self.token)).header("Accept", "*/*"),
        };
        client.send(request, Bytes::from_static(&FILLER[..upload]), StatusCode::OK).await.map(drop)
    }

    fn as_browser(&mut self, client: &Client, request: Builder) -> Builder {
        let mut cookies = [&OTHER_COOKIES[..], &[&self.cookie]].concat();
        self.random.shuffle(&mut cookies);
        let request =
            BROWSER_HEADERS.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        client.add_cookies(request, &cookies)
    }
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Result<&'a str> {
    Ok(headers.get(name).ok_or_else(|| format!("the login's response has no {name}"))?.to_str()?)
}
