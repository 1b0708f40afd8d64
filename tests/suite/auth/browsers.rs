//! A page of another origin gets nowhere, and the console works with a token.

use tonic::Code;

use super::walk::{FORM, GRPC, ROUTER_ROUTES, SHARED_ROUTES, call, nonsense};
use super::*;

const FOREIGN: [(&str, &str); 5] = [
    ("origin", "http://other.example"),
    ("origin", "http://127.0.0.1:1"),
    ("origin", "null"),
    ("sec-fetch-site", "cross-site"),
    ("sec-fetch-site", "same-site"),
];

async fn status_as(store: &Router, host: &str) -> u16 {
    let headers = [("host", host), ("authorization", &bearer(ADMIN))];
    store.request("GET /status", &headers, "").await.status
}

#[tokio::test]
async fn another_origin_or_a_rebound_name_is_refused_on_every_route() {
    let open = ["--shards=1", "--allow-host=db.example,other-db"];
    let token = bearer(ADMIN);
    let token = ("authorization", token.as_str());
    for options in [open.to_vec(), [&open[..], &TOKENS].concat()] {
        let store = Router::serve(&options).await;
        // To the browser, a rebound page is of the same origin.
        let rebound = [("host", "other.example:7480"), ("origin", "http://other.example:7480")];
        for &(line, body, ..) in [SHARED_ROUTES, ROUTER_ROUTES].concat().iter() {
            for marks in FOREIGN.chunks(1).chain([&rebound[..]]) {
                let reply = store.request(line, &[&[FORM, token], marks].concat(), body).await;
                assert_eq!(reply.status, 403, "{line} with {marks:?}");
                assert_eq!(reply.header("access-control-allow-origin"), "");
            }
        }
        let path = "/tercet.v1.Tercet/Transact";
        for marks in [&[("content-type", "text/plain")][..], &[], &[GRPC, FOREIGN[0]]] {
            let status =
                call(&store.channel(), path, &[&[token], marks].concat(), nonsense()).await;
            assert_eq!(status.unwrap().code(), Code::PermissionDenied, "{marks:?}");
        }
        assert_eq!(export(&client(&store, ADMIN)).await, []);

        for host in ["LocalHost:1", "localhost.", "[::1]", "[::1]:1", "10.0.0.1:1", "DB.example:1"]
        {
            assert_eq!(status_as(&store, host).await, 200, "{host}");
        }
        for host in ["localhost.example", "127.0.0.1.example", "a.db.example", "localhost:1@a", ""]
        {
            assert_eq!(status_as(&store, host).await, 403, "{host}");
        }
        let own = format!("http://{}", store.http);
        let reply = store.request("POST /sparql", &[UPDATE, token, ("origin", &own)], INSERT).await;
        assert_eq!(reply.header("cross-origin-resource-policy"), "same-origin");
        reply.with_status(204);
        // A link from elsewhere may open the console in a tab, and nothing else.
        for (line, place, status) in
            [("GET /", "document", 200), ("GET /", "iframe", 403), ("GET /status", "document", 403)]
        {
            let headers = [token, FOREIGN[3], ("sec-fetch-dest", place)];
            store.request(line, &headers, "").await.with_status(status);
        }
    }
}

#[tokio::test]
async fn a_browser_signs_in_and_another_page_cannot_use_its_token() {
    let store = guarded_store(&[]).await;
    // With tokens and no --allow-host, the server goes by any name.
    assert_eq!(status_as(&store, "db.example").await, 200);
    let mut script = script(&store, "console_sign_in.py");
    run(script.args([&store.http, READ, WRITE])).await.succeeded();
    assert_eq!(export(&client(&store, READ)).await, [triple("<a:s> <a:p> <a:own>")]);
}
