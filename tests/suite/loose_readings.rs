//! A token that some app would find in a cookie or a query does not reach it, however it is spelt.

use crate::support::*;

#[tokio::test]
async fn an_unverified_token_is_cut_from_every_reading_of_its_place() {
    let (key, app) = (Key::new("ES256", "k"), App::start().await);
    let provider = Provider::start(&key).await;
    let places = "token_from: [{header: Authorization}, {cookie: my_jwt}, {query: access_token}]";
    let gateway = app.gateway(&provider.config(places)).await;
    let (good, forged) = (key.token(json!({})), Key::new("ES256", "k").token(json!({ "sub": "root" })));

    for (sent, left) in [
        ("a=b my_jwt=@", Some("a=b")),
        ("a=b,my_jwt=@; c=d", Some("a=b; c=d")),
        ("a=b,\tmy_jwt = @", Some("a=b")),
        ("flag my_jwt=@", Some("flag")),
        (r#"a="b"my_jwt=@"#, Some(r#"a="b""#)),
        ("MY_JWT=@; c=d", Some("c=d")),
        ("my.jwt=@", None),
        ("my_%6Awt=@", None),
        ("my_jwt[]=@", None),
        ("my jwt=@", None),
        ("my_jwt[a b]=@", None),
        ("=my_jwt=@", Some("=")),
        ("\u{2000}my_jwt=@", Some("\u{2000}")),
        ("a=1 b=2 my_jwt=@ c=3", Some("a=1 b=2")),
    ] {
        let reply = gateway.get("/").bearer(&good).header("cookie", sent.replace('@', &forged)).await;
        assert_eq!(reply.saw("cookie"), left, "{sent}");
    }
    for (sent, left) in [
        ("a=1;access_token=@", "/?a=1"),
        ("a=1;access_token=@;b=2&c=3", "/?a=1;b=2&c=3"),
        ("access_token[]=@&a=1", "/?a=1"),
        ("access_token%5Bx%5D=@", "/"),
        ("[access_token]=@", "/"),
        ("%20access_token=@", "/"),
        ("+access.token=@", "/"),
        ("?access_token=@", "/"),
        ("access_token%00x=@", "/"),
    ] {
        let reply = gateway.get(&format!("/?{}", sent.replace('@', &forged))).bearer(&good).await;
        assert_eq!(reply.field("target"), left, "{sent}");
        assert!(!gateway.line_of(&reply).await.to_string().contains(&forged));
    }

    let cookies = "next=/a?my_jwt=1&my_jwt=2; not_my_jwt=3; my_jwt2=4; note=see my_jwt; a=my_jwt=5";
    let target = "/?my_access_token=1&access_token_type=2&a=access_token;b&c[access_token]=3";
    let reply = gateway.get(target).bearer(&good).header("cookie", cookies).await;
    assert_eq!((reply.saw("cookie"), reply.field("target")), (Some(cookies), target));
}

#[tokio::test]
async fn a_reference_in_a_loose_place_is_cut_and_counts_for_nothing() {
    let gateway = App::start().await.gateway("").await;
    let reference = gateway.login("ann").await;
    for (sent, left) in [
        ("a=b reftoken=@", Some("a=b")),
        ("a=b, reftoken=\"@\"", Some("a=b")),
        ("REFTOKEN=@", None),
        ("Reftoken=own", Some("Reftoken=own")),
    ] {
        let reply = gateway.get("/").header("cookie", sent.replace('@', &reference)).await;
        assert_eq!((reply.saw("cookie"), reply.real_token()), (left, None), "{sent}");
    }
}
