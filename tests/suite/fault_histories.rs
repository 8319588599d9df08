//! Two replicas under random use while their Redis is stopped, slowed, filled and cut off.
//!
//! Every answer is checked against what earlier answers confirmed. `REFTOKEN_FAULT_SEEDS=0..300` runs more seeds.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use futures_util::StreamExt;
use futures_util::future::join_all;
use rustix::process::Signal;

use crate::support::*;

const CACHE_TTL: Duration = Duration::from_millis(100);
const CLIENTS: u64 = 3;
const FAULTS: usize = 6;

/// What its client knows of one session or refresh family.
struct Login {
    subject: String,
    /// A session's real token, or a family's `sid`.
    identity: String,
    /// A session's reference, or a family's latest access token.
    credential: RefCell<String>,
    refresh_token: Option<RefCell<String>>,
    /// Set before anything is sent that could end it.
    may_have_ended: Cell<bool>,
    confirmed_ended_at: Cell<Option<Instant>>,
}

/// Each client has subjects of its own, so it knows the order of all that happens to them.
struct Client<'a> {
    name: u64,
    random: Rng,
    replicas: &'a [Gateway; 2],
    logins: Vec<Rc<Login>>,
    tally: &'a Tally,
}

#[derive(Default, Debug)]
struct Tally {
    served: Cell<usize>,
    refused_as_ended: Cell<usize>,
    unavailable: Cell<usize>,
}

impl Login {
    fn present(&self, call: Call) -> Call {
        let credential = self.credential.borrow();
        if self.refresh_token.is_some() { call.bearer(&credential) } else { call.reference(&credential) }
    }

    /// `began` is when the request was sent, which is before any replica looked in its cache for it.
    fn check(&self, works: bool, began: Instant, tally: &Tally) {
        let is_past_every_cache = self.confirmed_ended_at.get().is_some_and(|at| began > at + CACHE_TTL);
        assert!(!(works && is_past_every_cache), "{} works after its end was confirmed", self.identity);
        assert!(works || self.may_have_ended.get(), "{} is live and was refused", self.identity);
        if works { &tally.served } else { &tally.refused_as_ended }.update(|count| count + 1);
    }
}

impl Client<'_> {
    async fn step(&mut self) {
        let replica = &self.replicas[self.random.usize(..2)];
        let Some(login) = self.random.choice(self.logins.iter().rev().take(8)).cloned() else {
            return self.log_in(replica).await;
        };
        match self.random.u8(..20) {
            0..4 => self.log_in(replica).await,
            4..6 => self.refresh(replica, &login).await,
            6 | 7 => {
                self.end(login.present(replica.post("/logout")).reply("reftoken-logout", "1"), &[login]).await
            }
            8 => {
                let all: Vec<_> =
                    self.logins.iter().filter(|other| other.subject == login.subject).cloned().collect();
                let call = match self.random.bool() {
                    true => replica.control("revocations", json!({ "subject": login.subject })),
                    false => {
                        let call = login.present(replica.post("/logout")).reply("reftoken-logout", "all");
                        call.reply("reftoken-subject", &login.subject)
                    }
                };
                self.end(call, &all).await;
                // A revocation that timed out may still be at work, and could take a later login with it.
                self.name += CLIENTS;
            }
            _ => drop(self.use_login(replica, &login).await),
        }
    }

    async fn log_in(&mut self, replica: &Gateway) {
        let (subject, is_family) = (format!("user-{}", self.name), self.random.bool());
        let real_token = json!({ "sub": subject, "login": self.logins.len() }).to_string();
        let reply = match is_family {
            true => replica.issue(json!({ "subject": subject })).await,
            false => replica.get("/login").reply("reftoken-set", &real_token).await,
        };
        if !self.is_answered(&reply, &[200]) {
            return;
        }
        let credential = if is_family { reply.field("access_token").to_owned() } else { reply.reference() };
        self.logins.push(Rc::new(Login {
            subject,
            identity: if is_family { payload_of(&credential)["sid"].to_string() } else { real_token },
            credential: credential.into(),
            refresh_token: is_family.then(|| reply.field("refresh_token").to_owned().into()),
            may_have_ended: false.into(),
            confirmed_ended_at: None.into(),
        }));
    }

    /// Gives whether there was an answer.
    async fn use_login(&self, replica: &Gateway, login: &Login) -> bool {
        let (began, reply) = (Instant::now(), login.present(replica.get("/")).await);
        if !self.is_answered(&reply, &[200, 401]) {
            return false;
        }
        login.check(reply.status == 200, began, self.tally);
        if reply.status == 200 {
            let by_token = reply.saw("authorization").map(|token| payload_of(token)["sid"].to_string());
            assert_eq!(by_token.as_deref().or(reply.real_token()), Some(&*login.identity));
        }
        true
    }

    async fn refresh(&self, replica: &Gateway, login: &Login) {
        let Some(token) = &login.refresh_token else { return };
        let call = replica.refresh(&token.borrow(), &[]);
        let (began, reply) = (Instant::now(), call.await);
        if self.is_answered(&reply, &[200, 400]) {
            login.check(reply.status == 200, began, self.tally);
        }
        if reply.status == 200 {
            assert_eq!(payload_of(reply.field("access_token"))["sid"].to_string(), login.identity);
            token.replace(reply.field("refresh_token").to_owned());
            login.credential.replace(reply.field("access_token").to_owned());
        }
    }

    async fn end(&self, call: Call, logins: &[Rc<Login>]) {
        logins.iter().for_each(|login| login.may_have_ended.set(true));
        if self.is_answered(&call.await, &[200]) {
            logins.iter().for_each(|login| login.confirmed_ended_at.update(|at| at.or(Some(Instant::now()))));
        }
    }

    fn is_answered(&self, reply: &Reply, expected: &[u16]) -> bool {
        assert!(reply.status == 503 || expected.contains(&reply.status), "{reply:?}");
        self.tally.unavailable.update(|count| count + usize::from(reply.status == 503));
        reply.status != 503
    }
}

async fn cause_faults(mut random: Rng, redis: &mut Redis, relays: &[Relay; 2]) {
    for _ in 0..FAULTS {
        pause(random.u64(100..300)).await;
        let (lasts, relay) = (pause(random.u64(50..500)), &relays[random.usize(..2)]);
        match random.u8(..6) {
            0 => {
                redis.signal(Signal::STOP);
                lasts.await;
                redis.signal(Signal::CONT);
            }
            1 => {
                redis.kill();
                lasts.await;
                redis.restart().await;
            }
            2 => {
                redis.ask::<()>(&["CONFIG", "SET", "maxmemory", "1"]).await;
                lasts.await;
                redis.ask::<()>(&["CONFIG", "SET", "maxmemory", "0"]).await;
            }
            kind => {
                relay.set([Flow::Slow, Flow::Cut, Flow::HoldAfter("reftoken:")][usize::from(kind - 3)]);
                lasts.await;
                relay.set(Flow::Open);
            }
        }
    }
}

async fn run(seed: u64, tally: &Tally) {
    println!("seed {seed}");
    let (app, mut redis) =
        (App::start().await, Redis::start(&["appendonly yes", "appendfsync always"]).await);
    let relays = [Relay::start(redis.address()).await, Relay::start(redis.address()).await];
    let start = async |relay: &Relay| {
        let signing = "signing: {issuer: 'https://a.example', audience: a, refresh_grace: 1h}";
        let routes = "routes: [{path: /login, auth: none}, {path: /logout, auth: none}, {path: /}]";
        let store = store(&relay.url, &format!("timeout: 150ms, cache_ttl: {}ms", CACHE_TTL.as_millis()));
        app.gateway(&format!("{signing}\n{routes}\n{store}")).await
    };
    let replicas = [start(&relays[0]).await, start(&relays[1]).await];
    let (mut random, is_over) = (Rng::with_seed(seed), Cell::new(false));
    let faults = random.fork();
    let clients = (0..CLIENTS).map(|name| Client {
        name,
        random: random.fork(),
        replicas: &replicas,
        logins: Vec::new(),
        tally,
    });
    let clients = join_all(clients.map(async |mut client| {
        while !is_over.get() {
            client.step().await;
            pause(10).await;
        }
        for (login, replica) in client.logins.iter().zip(replicas.iter().cycle()) {
            eventually("the gateway has recovered", async || client.use_login(replica, login).await).await;
        }
    }));
    tokio::join!(clients, async {
        cause_faults(faults, &mut redis, &relays).await;
        is_over.set(true);
    });
}

#[tokio::test]
async fn what_ended_stays_ended_and_what_lives_is_never_refused() {
    let seeds = std::env::var("REFTOKEN_FAULT_SEEDS").unwrap_or_else(|_| "0..3".into());
    let (first, end) = seeds.split_once("..").expect("REFTOKEN_FAULT_SEEDS is a range like 0..300");
    let (seeds, tally) = (first.parse().unwrap()..end.parse().unwrap(), Tally::default());
    futures_util::stream::iter(seeds).for_each_concurrent(3, |seed| run(seed, &tally)).await;
    println!("{tally:?}");
    assert!([&tally.served, &tally.refused_as_ended, &tally.unavailable].iter().all(|count| count.get() > 0));
}
