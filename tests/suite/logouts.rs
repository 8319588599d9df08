//! A logout that answers 200 has happened, whatever the credential, the route and the client do.

use crate::support::*;

const ROUTES: &str = "routes: [{path: /open, auth: none}, {path: /login, auth: optional}, {path: /}]";

async fn is_alive(gateway: &Gateway, pair: &Reply) -> bool {
    let reply = gateway.get("/").bearer(pair.field("access_token")).await;
    assert!(matches!(reply.outcome(), (200, _) | (401, "token_revoked")), "{reply:?}");
    reply.status == 200
}

#[tokio::test]
async fn the_gateways_own_access_token_logs_out_on_any_route() {
    on_every_store(&format!("{SIGNING}\n{ROUTES}"), async |a, b| {
        for (path, scope) in [("/", "1"), ("/open", "1"), ("/", "all"), ("/open", "ALL")] {
            let issue = async |subject| a.issue(json!({ "subject": subject })).await;
            let (own, other_device, stranger) = (issue("ann").await, issue("ann").await, issue("bo").await);
            let session = a.login_as("ann").await;
            let logout = a.get(path).bearer(own.field("access_token")).reply("reftoken-logout", scope).await;
            assert_eq!(logout.status, 200);
            assert_eq!(b.refresh(own.field("refresh_token"), &[]).await.field("error"), "invalid_grant");
            assert_eq!(
                [
                    is_alive(b, &own).await,
                    is_alive(b, &other_device).await,
                    b.knows(&session).await,
                    is_alive(b, &stranger).await
                ],
                [false, scope == "1", scope == "1", true],
                "{path} {scope}"
            );
        }
    })
    .await;
}

#[tokio::test]
async fn an_expired_access_token_ends_its_family_and_a_forged_one_does_not() {
    let gateway = App::start().await.gateway(&format!("{SIGNING}\nsessions: {{}}\n{ROUTES}")).await;
    let pair = gateway.issue(json!({ "subject": "ann", "ttl": 1 })).await;
    let token = pair.field("access_token");
    let forged = format!("{}.{}", token.rsplit_once('.').unwrap().0, base64url([7; 64]));
    gateway.get("/open").bearer(&forged).reply("reftoken-logout", "all").await;
    let sessions =
        async || gateway.control("sessions?subject=ann", Value::Null).await.json["sessions"].clone();
    assert_eq!(sessions().await.as_array().unwrap().len(), 1);

    pause(2100).await;
    gateway.get("/open").bearer(token).reply("reftoken-logout", "1").await;
    assert_eq!(sessions().await, json!([]));
}

#[tokio::test]
async fn a_logout_that_cannot_know_whom_to_end_says_so() {
    let gateway = App::start().await.gateway(ROUTES).await;
    let reference = gateway.login("no subject").await;
    assert!(gateway.logged("a session has no subject").await.contains("Reftoken-Subject"));
    gateway.get("/").reference(&reference).reply("reftoken-logout", "all").await;
    assert!(gateway.logged("ended no other session").await.contains("Reftoken-Subject"));
    assert!(!gateway.knows(&reference).await);

    gateway.get("/open").reply("reftoken-logout", "1").await;
    gateway.logged("a logout ended nothing").await;
}

#[tokio::test]
async fn a_password_change_or_reset_logs_out_everywhere_though_its_client_hangs_up() {
    for is_reset in [false, true] {
        let (app, gateway) = Scripted::behind_gateway("http", ROUTES).await;
        let mut references = Vec::new();
        for _ in 0..2 {
            let login = "HTTP/1.1 200 OK\r\nReftoken-Set: {\"sub\":\"ann\"}\r\nConnection: close\r\n\r\n";
            references.push(answering(&app, gateway.get("/login"), login).await.reference());
        }
        let (credential, subject) = match is_reset {
            false => (format!("Reftoken-Ref-Token: {}\r\n", references[0]), ""),
            true => (String::new(), "Reftoken-Subject: ann\r\n"),
        };
        let head = format!("POST /login/password HTTP/1.1\r\nHost: a\r\n{credential}\r\n");
        let client = Raw::send(&gateway.address, &head).await;
        let mut connection = app.accept().await;
        connection.until("\r\n\r\n").await;
        drop(client);
        gateway.logged("/password").await;

        connection.write(&format!("HTTP/1.1 204 No Content\r\nReftoken-Logout: all\r\n{subject}\r\n")).await;
        eventually("both sessions have ended", async || {
            gateway.control("sessions?subject=ann", Value::Null).await.json["sessions"] == json!([])
        })
        .await;
    }
}

#[tokio::test]
async fn a_config_file_on_the_command_line_outranks_the_url_in_the_environment() {
    let app = App::start().await;
    let control = format!("control: {{listen: '127.0.0.1:{}', token: {CONTROL_TOKEN}}}", free_port());
    let (meant, other) = (app.gateway(&control).await, app.gateway("").await);
    let (here, there) = (meant.login_as("ann").await, other.login_as("ann").await);
    let setup = meant.setup.clone().env("REFTOKEN_CONTROL_URL", &format!("http://{}", other.control));
    assert_eq!(setup.run(&["sessions", "revoke", "--subject", "ann", "-c", "config.yaml"]).await.0, 0);
    assert_eq!([meant.knows(&here).await, other.knows(&there).await], [false, true]);
}

#[tokio::test]
async fn a_logout_with_a_token_of_a_retired_key_says_that_it_ended_nothing() {
    let gateway = App::start().await.gateway(SIGNING).await;
    let pair = gateway.issue(json!({ "subject": "ann" })).await;
    let old = gateway.control("keys", Value::Null).await.json["keys"][0]["kid"].clone();
    let new = gateway.control("keys", json!({})).await.field("kid").to_owned();
    gateway.control(&format!("keys/{new}/promote"), json!({})).await;
    gateway.control(&format!("keys/{}/retire", old.as_str().unwrap()), json!({})).await;
    gateway.post("/.reftoken/revoke").form(&[("token", pair.field("access_token"))]).await;
    assert!(gateway.logged("a logout did not end a family").await.contains("refresh token"));
}
