//! Reading the configuration: what loads, and what each fault is told.

use std::path::Path;

use crate::support::*;

fn setup() -> Setup {
    Setup::new("http://127.0.0.1:3000")
}

#[tokio::test]
async fn every_fault_is_reported_at_once_and_stops_the_start() {
    let setup = setup();
    setup.configure("upstream: localhost:3000\ntimeouts: {idel: 5s, header: soon}\nroutes: [{path: admin, auth: optinal}]\ntls: {cert: absent.pem}");
    for command in ["check", "serve"] {
        let (code, output) = setup.run(&[command, "--config", "config.yaml"]).await;
        let mut keys: Vec<_> = output
            .lines()
            .map(|line| line.strip_prefix("config.yaml: ").unwrap().split(": ").next().unwrap())
            .collect();
        keys.sort_unstable();
        assert_eq!(
            (code, keys),
            (
                2,
                vec![
                    "routes[0].auth",
                    "routes[0].path",
                    "timeouts.header",
                    "timeouts.idel",
                    "tls.cert",
                    "tls.key",
                    "upstream"
                ]
            )
        );
        assert!(
            output.contains("did you mean `idle`?") && output.contains("did you mean `optional`?"),
            "{output}"
        );
    }
}

#[tokio::test]
async fn each_fault_names_its_key_and_its_fix() {
    let (setup, authority, secret) = (setup(), Authority::new(), "s".repeat(32));
    setup
        .file("a.crt", authority.issue(2100).0)
        .file("b.key", authority.issue(2100).1)
        .file("empty.json", r#"{"keys":[]}"#);
    let issuer = |settings: &str| {
        format!("issuers: {{idp: {{issuer: 'https://idp.example', audiences: [a], {settings}}}}}")
    };
    let signing =
        |settings: &str| format!("signing: {{issuer: 'https://a.example', audience: a, {settings}}}");
    for (config, expected) in [
        ("upstream: http://app/base".into(), "upstream: has a path"),
        ("listen: 127.0.0.1:8401\nadmin: {}".into(), "admin.listen: has the same port as `listen`"),
        ("control: {}".into(), "control.token: is missing"),
        ("control: {token: short}".into(), "control.token: is too short"),
        ("workers: 0".into(), "workers: is 0; give 1 to"),
        ("workers: 1.5".into(), "workers: found a number; give a whole number"),
        ("limits: {header_size: 64KB}".into(), "limits.header_size: is not a size; write it like 64KiB"),
        ("timeouts: {idle: 15M}".into(), "timeouts.idle: is not a duration"),
        ("trusted_proxies: [10.0.0.0/33]".into(), "trusted_proxies[0]: `10.0.0.0/33` is not"),
        ("trusted_origins: ['https://*.example']".into(), "trusted_origins[0]:"),
        ("tls: {cert: a.crt, key: b.key}".into(), "tls.key: b.key is not the key of the first certificate"),
        ("tls: {cert: b.key, key: b.key}".into(), "tls.cert: b.key holds no whole certificate"),
        ("store: {url: 'redis://cache'}".into(), "store.secrets: is missing"),
        ("store: {secrets: [c2hvcnQ=]}".into(), "store.secrets[0]: is too short"),
        ("store: {password: x}".into(), "store.password: has no effect"),
        (store("redis+sentinel://a:1,b:2", ""), "store.url: is not a store"),
        ("sessions: {user: {token_length: 16}}".into(), "sessions.user.token_length: is 16; give 20"),
        ("sessions: {user: {ttl: 40d}}".into(), "sessions.user.ttl: is longer than max_ttl"),
        ("sessions: {user: {header: false, cookie: 'false'}}".into(), "sessions.user: has both"),
        (
            "sessions: {user: {cookie: {same_site: none, secure: false}}}".into(),
            "sessions.user.cookie.secure: must be true",
        ),
        (
            "sessions: {user: {cookie: {name: __Host-a, path: /a}}}".into(),
            "sessions.user.cookie.name: a `__Host-` cookie",
        ),
        ("claim_headers: {Reftoken_Real_Token: sub}".into(), "already used by sessions.user.real_header"),
        ("claim_headers: {Host: sub}".into(), "claim_headers.Host: `Host` already has a job"),
        ("issuers: {idp: {issuer: 'https://idp.example'}}".into(), "issuers.idp.audiences: is missing"),
        ("issuers: {idp: {audiences: any}}".into(), "issuers.idp.issuer: is missing"),
        (issuer("secret: short"), "issuers.idp.secret: has 5 bytes"),
        (issuer(&format!("secret: {secret}, algorithms: [HS512]")), "give 64 or more"),
        (issuer("algorithms: [HS256]"), "issuers.idp.algorithms: HS256, HS384 and HS512 go with `secret`"),
        (issuer("algorithms: [none]"), "issuers.idp.algorithms[0]: `none` is not allowed"),
        (issuer("jwks_url: 'http://idp.example/keys'"), "issuers.idp.jwks_url: is plain HTTP"),
        (issuer("jwks_file: empty.json"), "empty.json has no key"),
        (issuer("key_file: b.key"), "b.key holds a private key"),
        (issuer("key_file: a.crt, secret: x"), "issuers.idp: has several sources"),
        (issuer("exchange: {claims: []}"), "issuers.idp.exchange: needs `signing`"),
        ("routes: [{path: /a}, {path: /a/b}]".into(), "routes[1]: can never match: routes[0] takes all"),
        (
            "routes: [{methods: [GET]}, {methods: [POST]}, {path: /a, methods: [HEAD, POST]}]".into(),
            "routes[2]: can never match",
        ),
        ("routes: [{host: '*.a.example'}, {host: b.a.example}]".into(), "routes[1]: can never match"),
        ("routes: [{path: /a//b}]".into(), "routes[0]: can never match"),
        ("routes: [{path: /Admin}, {path: /admin}]".into(), "routes[1]: can never match"),
        ("routes: [{path: '/a/*'}]".into(), "routes[0].path: has a wildcard"),
        ("routes: [{path: '/users/:id'}]".into(), "routes[0].path: has a wildcard or a parameter"),
        ("routes: [{methods: 'GET|POST'}]".into(), "routes[0].methods[0]: `GET|POST` is not a method"),
        ("routes: [{methods: [PROPFIND, PSOT]}]".into(), "routes[0].methods[1]: `PSOT` is not a method"),
        ("routes: [{host: 'a,b'}]".into(), "routes[0].host: is not a host"),
        ("routes: [{path: , auth: none}]".into(), "routes[0].path: is empty"),
        ("log:\u{A0}a\nworkers: 1".into(), "line 5 has a non-breaking space"),
        ("```yaml".into(), "remove the ``` lines"),
        ("tls:".into(), "tls: is empty"),
        ("routes: [{redirect: '/login?a'}]".into(), "routes[0].redirect: leads back to this route"),
        (
            "routes: [{accept: [usr]}]".into(),
            "routes[0].accept[0]: `usr` is not a session rule or an issuer; did you mean `user`?",
        ),
        ("routes: [{auth: optional, require: {scopes: [a]}}]".into(), "routes[0].require: would not hold"),
        ("routes: [{require: {claims: {role: }}}]".into(), "routes[0].require.claims.role: must list"),
        ("routes: [{forward: signed}]".into(), "routes[0].forward: `signed` needs `signing`"),
        (signing("algorithm: HS256"), "signing.algorithm: needs a secret"),
        (
            signing("algorithm: RS256, keys: [{file: b.key}]"),
            "signing.keys[0]: is a P-384 key, which cannot sign RS256",
        ),
        (signing("keys: [{secret: short}]"), "signing.keys[0].secret:"),
        ("routes: []\nroutes: []".into(), "the key `routes` is given twice"),
        ("log:\n\tlevel: info".into(), "indent with spaces"),
        ("log:\n\u{A0} level: info".into(), "line 6 is indented with a non-breaking"),
        ("store: {secrets: [${SECRET}]}".into(), "put \"${...}\" in quotes"),
        (
            "upstream: ${REFTOKEN_TEST_UNSET}".into(),
            "upstream: the environment variable REFTOKEN_TEST_UNSET is not set",
        ),
    ] {
        let (code, output) = setup.check(&config).await;
        assert!(code == 2 && output.contains(expected), "{config}\n{output}");
    }
}

#[tokio::test]
async fn no_fault_quotes_a_secret() {
    let config = "control: {token: 'hunter2 x'}\nstore: {url: 'redis://:hunter2@host:port', secrets: [hunter2], timeout: '${S}', max_memory: '${S}'}\nworkers: ${S}\nissuers: {a: {secret: hunter2}}";
    let (code, output) = setup().env("S", "hunter2").check(config).await;
    assert!(code == 2 && output.lines().count() >= 7 && !output.contains("hunter2"), "{output}");
}

#[tokio::test]
async fn values_come_from_the_environment_and_files_and_add_no_keys() {
    let app = App::start().await;
    let setup = app.setup().env("APP", &app.url).env("LENGTH", "24").env("ODD", "/x, auth: none ${APP}");
    std::fs::create_dir(setup.path("etc")).unwrap();
    let config = "listen: 127.0.0.1:0\nadmin: {listen: '127.0.0.1:0'}\nupstream: ${APP}\ncontrol: {listen: '127.0.0.1:0', token: '${file:token}'}\nsessions: {user: {token_length: '${LENGTH}'}}\nroutes: [{path: /login, auth: none}, {path: /, exact: true, redirect: '${ODD}$${kept}'}]";
    setup.file("etc/token", format!("{CONTROL_TOKEN}\r\n")).file("etc/gateway.yaml", config);
    let gateway = setup.launch(&["serve", "--config", "etc/gateway.yaml"]).await;
    assert_eq!(gateway.login("ann").await.len(), 32);
    assert_eq!(
        gateway.get("/").header("accept", "text/html").await.header("location"),
        Some("/x, auth: none ${APP}${kept}")
    );
    assert_eq!(gateway.control("sessions?subject=a", Value::Null).await.status, 200);
}

#[tokio::test]
async fn files_load_however_they_were_saved() {
    let key = Key::new("ES256", "k");
    let config = "upstream: http://127.0.0.1:3000
limits: {connections: 1e+06, token_size: '32768', header_size: 6.5536e+04}
issuers:
  other: &usual {issuer: other, audiences: [orders], jwks_file: keys.json, cache_size: '10', leeway: '30'}
  idp: {<<: *usual, issuer: https://idp.example}
routes: [{name: café, path: /a, exact: 'true', require: {claims: {sub: [Zoë]}}}]
";
    let header = format!("Authorization: Bearer {}", key.token(json!({ "sub": "Zoë", "iat": null })));
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let savings = |text: &str| -> [Vec<u8>; 6] {
        let marked = format!("\u{FEFF}{text}");
        let (little, big) = (utf16(&marked, u16::to_le_bytes), utf16(&marked, u16::to_be_bytes));
        [
            text.into(),
            marked.into(),
            text.replace('\n', "\r\n").into(),
            little,
            big,
            utf16(text, u16::to_le_bytes),
        ]
    };
    let setup = setup();
    for (config, keys) in savings(config).into_iter().zip(savings(&key.set())) {
        let (code, output) = setup
            .file("c.yaml", config)
            .file("keys.json", keys)
            .run(&["explain", "-c", "c.yaml", "GET", "/a", "-H", &header])
            .await;
        assert!(code == 0 && output.contains("café (routes[0])"), "{output}");
    }
    let latin1: Vec<_> = config.chars().map(|c| c as u8).collect();
    assert_eq!(
        setup.file("c.yaml", latin1).run(&["check", "-c", "c.yaml"]).await,
        (2, "c.yaml: line 6 is not UTF-8; save the file as UTF-8\n".into())
    );
}

#[tokio::test]
async fn a_file_that_would_exhaust_memory_or_time_is_refused() {
    let doubling: String =
        (1..40).map(|level| format!("a{level}: &a{level} [*a{0}, *a{0}]\n", level - 1)).collect();
    for (config, expected) in [
        (format!("a0: &a0 x\n{doubling}"), "is not valid YAML"),
        (
            format!("a: &a {}\nb: [{}]", "x".repeat(1 << 20), "*a,".repeat(100_000)),
            "aliases expand to more than 32 MiB",
        ),
        (format!("a: {}", "[".repeat(1 << 20)), "nested more than 128 deep"),
        (format!("a: [{}]", "1,".repeat(2_000_000)), "more than 500000 values"),
        (format!("a:\n{}", "- 1\n".repeat(1_000_000)), "more than 500000 values"),
        ("#".repeat(5 << 20), "larger than 4 MiB"),
    ] {
        let (code, output) = patiently(setup().capped_at(200).check(&config)).await;
        assert!(code == 2 && output.contains(expected), "{output:.300}");
    }
}

#[tokio::test]
async fn check_contacts_and_creates_nothing() {
    let (setup, provider) = (setup(), Provider::start(&Key::new("ES256", "k")).await);
    assert_eq!(
        setup.check(&[&provider.config(""), &store("sqlite://store.db", ""), SIGNING].join("\n")).await.0,
        0
    );
    assert_eq!((provider.fetches(), setup.path("store.db").exists()), (0, false));
}

#[tokio::test]
async fn a_port_in_use_names_its_key() {
    let taken = App::start().await.url.replace("http://", "");
    let (code, output) = setup()
        .configure(&format!("admin: {{listen: '{taken}'}}"))
        .run(&["serve", "-c", "config.yaml"])
        .await;
    assert!(code == 1 && output.starts_with(&format!("admin.listen: cannot listen on {taken}")), "{output}");
}

/// The files and variables that the examples name.
fn furnished() -> Setup {
    let (authority, long) = (Authority::new(), "s".repeat(64));
    let variables = [
        ("CONTROL_TOKEN", &*long),
        ("CLIENT_SECRET", &long),
        ("JWT_SECRET", &long),
        ("REDIS_PASSWORD", &long),
        ("STORE_SECRET", SECRET),
        ("NEW_SECRET", OTHER_SECRET),
    ];
    let (setup, (certificate, key)) = (
        variables.iter().fold(setup(), |setup, (name, value)| setup.env(name, value)),
        authority.issue(2100),
    );
    setup
        .file("tls.crt", &certificate)
        .file("tls.key", &key)
        .file("other.crt", &certificate)
        .file("other.key", &key)
        .file("ca.pem", authority.pem())
        .file("public.pem", &certificate);
    setup
        .file("new.pem", &key)
        .file("old.pem", authority.issue(2100).1)
        .file("keys.json", Key::new("ES256", "k").set());
    setup
}

#[tokio::test]
async fn the_example_file_loads_as_it_is_and_with_everything_turned_on() {
    let example = include_str!("../../config.example.yaml");
    assert_eq!(setup().file("c.yaml", example).run(&["check", "-c", "c.yaml"]).await.0, 0);
    let is_setting = |text: &&str| {
        text.starts_with("  ") && !text.contains("reftoken ") || text.ends_with(':') && !text.contains(' ')
    };
    let all_on: Vec<_> =
        example.lines().map(|line| line.strip_prefix("# ").filter(is_setting).unwrap_or(line)).collect();
    assert!(all_on.contains(&"signing:"));
    assert_eq!(
        furnished().file("c.yaml", all_on.join("\n")).run(&["check", "-c", "c.yaml"]).await,
        (0, "c.yaml is valid\n".into())
    );
}

#[tokio::test]
async fn every_example_in_the_manual_loads_and_every_key_is_in_the_reference() {
    let (setup, docs) = (furnished(), Path::new(env!("CARGO_MANIFEST_DIR")).join("docs"));
    let mut examples = 0;
    for page in std::fs::read_dir(&docs)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .chain([docs.join("../README.md")])
    {
        for block in std::fs::read_to_string(&page).unwrap_or_default().split("```yaml\n").skip(1) {
            let (code, output) = setup.check(block.split("```").next().unwrap()).await;
            assert_eq!(code, 0, "{}: {output}", page.display());
            examples += 1;
        }
    }
    assert!(examples > 15);

    let reference = std::fs::read_to_string(docs.join("configuration.md")).unwrap();
    let schema: Value = serde_json::from_str(&setup.run(&["schema"]).await.1).unwrap();
    let sections = schema["$defs"].as_object().unwrap().values().chain([&schema]);
    for key in sections
        .filter_map(|section| section["properties"].as_object())
        .flat_map(|properties| properties.keys())
    {
        assert!(
            [format!("{key}`"), format!("`{key}."), format!(".{key}.")]
                .iter()
                .any(|form| reference.contains(form)),
            "{key} is not in the reference"
        );
    }
}

#[tokio::test]
async fn check_warns_where_the_order_of_issuers_decides_who_is_calling() {
    let issuers = |places: &str| {
        let common = "audiences: any, jwks_url: 'https://idp.example/keys'";
        format!("issuers: {{a: {{issuer: a, {common}}}, b: {{issuer: b, {common}, token_from: {places}}}}}")
    };
    for (places, routes, warns) in [
        ("{cookie: jwt}", "[]", true),
        ("{cookie: jwt}", "[{path: /a, accept: [a, b]}]", true),
        ("{cookie: jwt}", "[{path: /a}, {accept: [a, b]}]", true),
        ("{cookie: jwt}", "[{path: /a, auth: none}, {accept: [a, b]}]", false),
        ("[{header: Authorization}, {cookie: jwt}]", "[]", false),
    ] {
        let (code, output) = setup().check(&format!("{}\nroutes: {routes}", issuers(places))).await;
        assert_eq!(
            (code, output.contains("warning: issuers: `a` and `b`")),
            (0, warns),
            "{routes}: {output}"
        );
    }
}
